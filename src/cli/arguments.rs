//! Parses the values that several commands take.

use std::path::PathBuf;
use std::time::Duration;

use regex_lite::Regex;

use crate::api::names::{is_namespace_name, is_object_name};
use crate::api::time::{DURATION_HELP, parse_duration};
use crate::api::{PathOrId, rules};
use crate::manifests::{Inputs, OwnerPattern};

/// The manifests that `validate` and `plan` read.
#[derive(clap::Args)]
pub struct InputArgs {
    /// Files, folders, or - for standard input
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// The manifests before the change: a checkout of the target branch, or each PATH's counterpart in turn
    #[arg(long, value_name = "PATH")]
    base: Vec<PathBuf>,
    /// Allow each matching file only the keys of the account that its path names, as in 'keys/{username}.yaml'
    #[arg(long, value_name = "PATTERN")]
    owner_from_path: Option<OwnerPattern>,
}

impl InputArgs {
    pub fn load(&self) -> Result<Inputs, String> {
        Inputs::load(&self.paths, &self.base, self.owner_from_path.as_ref())
    }
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

pub fn namespace_name(text: &str) -> Result<String, &'static str> {
    if !is_namespace_name(text) {
        return Err("must be up to 63 lower-case letters, digits and '-'");
    }
    Ok(text.into())
}

pub fn object_name(text: &str) -> Result<String, &'static str> {
    if !is_object_name(text) {
        return Err("must be up to 253 lower-case letters, digits, '-' and '.'");
    }
    Ok(text.into())
}

pub fn positive_duration(text: &str) -> Result<Duration, &'static str> {
    let duration = parse_duration(text).ok_or(DURATION_HELP)?;
    if duration.is_zero() {
        return Err("must be longer than zero");
    }
    Ok(duration)
}

pub fn group(text: &str) -> Result<PathOrId, &'static str> {
    let text = text.trim();
    if !matches(rules::FULL_PATH, text) {
        return Err("must be a full path such as platform/web, with no address before it, or a numeric id");
    }
    Ok(text.parse().map_or_else(|_| PathOrId::Path(text.into()), PathOrId::Id))
}

/// A mistyped fingerprint would match no key, and so pass for proof that the key is gone.
pub fn fingerprint(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    if !matches(rules::FINGERPRINT, text) {
        return Err(
            "must be a whole fingerprint: SHA256:... as `ssh-keygen -l` prints it, or the 40 or 64 hex digits \
                    from `gpg --fingerprint`",
        );
    }
    Ok(text.into())
}

fn matches(pattern: &str, text: &str) -> bool {
    Regex::new(pattern).is_ok_and(|regex| regex.is_match(text))
}
