//! Which manifests are planned against `--url`.

use crate::api::url::BaseUrl;
use crate::cli::terminal;
use crate::manifests::{KeyManifest, Manifests, PolicyManifest, Severity};

pub enum Instance {
    /// Those whose connection has this address, or is not among the inputs.
    At(BaseUrl),
    /// All of them, whichever address their connections have.
    Any,
}

impl Instance {
    /// Compares the manifests' connections with `target`, the address that is planned against. That address never
    /// comes from a manifest, or a merge request could send the token anywhere.
    pub fn choose(sides: &[&Manifests], target: &BaseUrl, is_given: bool) -> Result<Self, String> {
        let of_keys = sides.iter().flat_map(|side| &side.keys).filter_map(KeyManifest::url);
        let of_policies = sides.iter().flat_map(|side| &side.policies).filter_map(PolicyManifest::url);
        let urls: Vec<&BaseUrl> = of_keys.chain(of_policies).collect();
        if urls.is_empty() || urls.contains(&target) {
            return Ok(Self::At(target.clone()));
        }
        let url = urls[0];
        if !is_given {
            return Err(format!("the manifests' connection points to {url}; pass --url to plan against it"));
        }
        let message = format!("the manifests' connection points to {url}, but --url to {target}");
        terminal::diagnose(Severity::Warning, &message);
        Ok(Self::Any)
    }

    /// `url` is the address of a manifest's connection, if that is among the inputs.
    pub fn has(&self, url: Option<&BaseUrl>) -> bool {
        match self {
            Self::At(target) => url.is_none_or(|url| url == target),
            Self::Any => true,
        }
    }
}
