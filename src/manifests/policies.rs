//! Checks the policies among the inputs against each other, and finds their connections.

use std::collections::HashSet;
use std::rc::Rc;

use super::connections::{Connection, Connections};
use super::{Diagnostics, Place, Severity};
use crate::api::grants::Allowance;
use crate::api::url::BaseUrl;
use crate::api::view::PolicyRules;
use crate::api::{ConnectionKind, rules};

pub struct PolicyManifest {
    pub place: Place,
    pub rules: PolicyRules,
    /// Its connection, if that is among the inputs.
    pub connection: Option<Rc<Connection>>,
}

impl PolicyManifest {
    pub fn url(&self) -> Option<&BaseUrl> {
        Some(&self.connection.as_ref()?.settings.url)
    }

    /// False only if its connection is among the inputs, and its grants rule the account out.
    pub fn may_be_granted(&self, username: &str, is_privileged: bool) -> bool {
        match &self.connection {
            Some(connection) if self.rules.connection.kind == ConnectionKind::ClusterGitLabConnection => {
                Allowance::at_most(&connection.grants, self.place.namespace.as_deref())
                    .covers_user(username, is_privileged)
            }
            _ => true,
        }
    }
}

pub fn check(policies: &mut [PolicyManifest], connections: &Connections, diagnostics: &mut Diagnostics) {
    let mut names = HashSet::new();
    for PolicyManifest { place, rules, connection } in policies {
        *connection = connections.find(&rules.connection, place).cloned();
        if let Some(connection) = connection {
            rules.denied = connection.denied.clone();
            if rules.all_users && connection.settings.url.is_gitlab_com() {
                diagnostics.report(
                    Severity::Error,
                    place.clone(),
                    format!("spec.allUsers: {}", rules::ALL_OF_GITLAB_COM),
                );
            }
        }
        if !names.insert(place.resource()) {
            let message = "metadata.name: an earlier policy has this name, and the last applied would win; rename one";
            diagnostics.report(Severity::Error, place.clone(), message);
        }
    }
}
