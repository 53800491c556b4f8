//! What this build is.

use std::sync::LazyLock;

/// With the commit, if `GITLAB_KEYS_COMMIT` was set for the build.
pub static VERSION: LazyLock<String> = LazyLock::new(|| match option_env!("GITLAB_KEYS_COMMIT") {
    None | Some("") => env!("CARGO_PKG_VERSION").into(),
    Some(commit) => format!("{} ({commit})", env!("CARGO_PKG_VERSION")),
});
