//! The objects among the inputs that a key resource can refer to.

use std::collections::HashMap;
use std::rc::Rc;

use super::Place;
use super::yaml::Node;
use crate::api::url::BaseUrl;

pub enum Referent {
    Connection(BaseUrl),
    /// A Secret or a ConfigMap.
    Source(Rc<Node>),
}

#[derive(PartialEq, Eq, Hash)]
struct KindAndName {
    kind: String,
    name: String,
}

struct Candidate {
    namespace: Option<String>,
    referent: Referent,
}

#[derive(Default)]
pub struct Referents(HashMap<KindAndName, Vec<Candidate>>);

impl Referents {
    pub fn insert(&mut self, place: &Place, referent: Referent) {
        if let (Some(kind), Some(name)) = (place.kind.clone(), place.name.clone()) {
            let candidate = Candidate { namespace: place.namespace.clone(), referent };
            self.0.entry(KindAndName { kind, name }).or_default().push(candidate);
        }
    }

    /// A manifest without a namespace may end up in any.
    pub fn find(&self, kind: &str, name: &str, from: &Place) -> Option<&Referent> {
        let candidates = self.0.get(&KindAndName { kind: kind.into(), name: name.into() })?;
        let exact = candidates.iter().rev().find(|candidate| candidate.namespace == from.namespace);
        let loose =
            || candidates.iter().rev().find(|candidate| candidate.namespace.is_none() || from.namespace.is_none());
        exact.or_else(loose).map(|candidate| &candidate.referent)
    }
}
