//! The entries that Flux, Argo CD and `ssh` need beside the key.

use k8s_openapi::{ByteString, api::core::v1::Secret};

use super::state::KeyState;
use crate::api::KNOWN_HOSTS_ENTRY;
use crate::api::declaration::Generation;
use crate::api::names::digest;
use crate::api::view::HostKeys;

/// Gives a rendered Secret the connection's host keys, unless the template or someone else has given it some.
/// `supplied` is the digest of what we last put there.
pub(super) fn with_host_keys(
    mut secret: Secret,
    generation: &Generation,
    host_keys: &HostKeys,
    supplied: Option<String>,
) -> Secret {
    if generation.template.string_data.contains_key(KNOWN_HOSTS_ENTRY) {
        return secret;
    }
    let entries = secret.data.get_or_insert_default();
    let present = entries.get(KNOWN_HOSTS_ENTRY).filter(|text| !text.0.trim_ascii().is_empty());
    if present.is_some_and(|text| Some(digest([&text.0])) != supplied) {
        return secret;
    }
    let is_wanted = generation.layout.companion == Some(KNOWN_HOSTS_ENTRY);
    let supplied = match host_keys {
        HostKeys::Lines(lines) if is_wanted => {
            entries.insert(KNOWN_HOSTS_ENTRY.into(), ByteString(lines.as_bytes().into()));
            Some(digest([&**lines]))
        }
        // A mistake in the connection must not stop the clones that work.
        HostKeys::Faulty(_) if is_wanted => supplied,
        _ => {
            if supplied.is_some() {
                entries.remove(KNOWN_HOSTS_ENTRY);
            }
            None
        }
    };
    let mut state = KeyState::of(&secret);
    state.owned.known_hosts = supplied;
    state.store_in(&mut secret);
    secret
}

/// Why the Secret's consumer will not work with it. `stored` is what the Secret itself has in the companion entry.
pub fn caution(generation: &Generation, host_keys: &HostKeys, stored: Option<&[u8]>) -> Option<String> {
    let entry = generation.layout.companion?;
    let in_template = generation.template.string_data.get(entry).map(String::as_bytes);
    let value = in_template.or(stored).filter(|value| !value.trim_ascii().is_empty());
    if entry != KNOWN_HOSTS_ENTRY {
        let secret_type = generation.template.labels.get("argocd.argoproj.io/secret-type");
        let is_repository = secret_type.is_some_and(|secret_type| secret_type == "repository");
        return url_caution(value, is_repository).map(String::from);
    }
    let in_secret = value.map(|value| HostKeys::read(&String::from_utf8_lossy(value)));
    match (in_secret, host_keys) {
        (Some(HostKeys::Faulty(cause)), _) => Some(format!("the Secret's known_hosts will not work, because {cause}")),
        (_, HostKeys::Faulty(cause)) if in_template.is_none() => {
            Some(format!("the connection's knownHosts is not used, because {cause}"))
        }
        (None, _) if in_template.is_some() || *host_keys == HostKeys::Unknown => Some(
            "the Secret has no known_hosts, which Flux and ssh need to verify the server; set knownHosts on the \
             connection, or known_hosts in generate.secretTemplate.stringData"
                .into(),
        ),
        (Some(in_secret), _) => {
            Some(format!("the Secret's known_hosts may not work, because {}", in_secret.caution()?))
        }
        (None, _) => Some(format!("the connection's knownHosts may not work, because {}", host_keys.caution()?)),
    }
}

/// The address is not quoted, since one for HTTPS may have a password in it.
fn url_caution(url: Option<&[u8]>, is_repository: bool) -> Option<&'static str> {
    match url.map(String::from_utf8_lossy) {
        None => Some(
            "the Secret has no url, so Argo CD will use it for no repository; set url in \
             generate.secretTemplate.stringData",
        ),
        Some(url) if is_ssh_address(&url) => short_address_caution(url.trim(), is_repository),
        Some(_) => Some(
            "Argo CD uses an SSH key only for an SSH address with a user, and the Secret's url is not one; write it \
             as git@HOST:GROUP or ssh://git@HOST:PORT/GROUP",
        ),
    }
}

/// The mistakes in an SSH address with no scheme, which Git reads as `USER@HOST:PATH`.
fn short_address_caution(url: &str, is_repository: bool) -> Option<&'static str> {
    if url.contains("://") {
        return None;
    }
    let after_ipv6_address = url.rsplit(']').next().unwrap_or_default();
    match after_ipv6_address.split_once(':') {
        Some((_, path)) if path.split('/').next()?.parse::<u16>().is_ok() => Some(
            "Git takes the number after the colon in the Secret's url for a group, not a port; write it as \
             ssh://git@HOST:PORT/GROUP, or as ssh://git@HOST/GROUP if the number is a group",
        ),
        // The url of a credential template is only compared, and there Argo CD takes a slash and a colon as the same.
        None if is_repository => Some(
            "the Secret's url has no colon after the host, so Git takes it for a local path; write it as \
             git@HOST:GROUP/PROJECT",
        ),
        _ => None,
    }
}

/// Whether Argo CD takes `url` for an SSH address, or for the start of one.
fn is_ssh_address(url: &str) -> bool {
    let url = url.trim().to_lowercase();
    let after_scheme = url.strip_prefix("ssh://");
    let Some((user, location)) = after_scheme.unwrap_or(&url).split_once('@') else { return false };
    if user.is_empty() || user.contains(['/', ':']) || location.contains('@') {
        return false;
    }
    if after_scheme.is_none() {
        return true;
    }
    // With a scheme, a colon after the host begins a port. Argo CD matches nothing to an address with a group there.
    let host_and_port = location.split('/').next().unwrap_or_default();
    let after_ipv6_address = host_and_port.rsplit(']').next().unwrap_or_default();
    after_ipv6_address.split_once(':').is_none_or(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn argo_cd_uses_a_key_only_for_an_ssh_address_with_a_user() {
        for (url, is_used) in [
            ("git@example.com:platform", true),
            (" git@example.com\n", true),
            ("ssh://git@example.com/platform", true),
            ("SSH://git@example.com:2222/platform", true),
            ("ssh://git@[::1]:2222/platform", true),
            ("https://example.com/platform", false),
            ("https://git@example.com/platform", false),
            ("git+ssh://git@example.com/platform", false),
            ("ssh://example.com/platform", false),
            ("ssh://git@example.com:platform/apps", false),
            ("example.com:platform", false),
            ("git@git@example.com:platform", false),
        ] {
            assert_eq!(url_caution(Some(url.as_bytes()), false).is_none(), is_used, "{url}");
        }
    }

    #[test]
    fn a_repositorys_address_is_warned_of_exactly_if_git_finds_another_path_in_it() {
        let folder = tempfile::tempdir().unwrap();
        let git = || {
            let mut command = std::process::Command::new("git");
            command.current_dir(&folder);
            command
        };
        assert!(git().arg("init").output().unwrap().status.success());
        for (url, is_right) in [
            ("git@git.test:group/app", true),
            ("git@[::1]:group/app", true),
            ("ssh://git@git.test:2222/group/app", true),
            ("git@git.test:2222/group/app", false),
            ("git@git.test/group/app", false),
        ] {
            // This prints how Git reads the address, and connects to nothing.
            let output = git().args(["fetch-pack", "--diag-url", url]).output().unwrap();
            let reading = String::from_utf8(output.stdout).unwrap().replace("path=/", "path=");
            assert_eq!(reading.contains("path=group/app"), is_right, "{reading}");
            assert_eq!(url_caution(Some(url.as_bytes()), true).is_none(), is_right, "{url}");
        }
    }

    #[test]
    fn a_credential_template_may_lack_the_colon_but_not_have_a_port_after_it() {
        assert_eq!(url_caution(Some(b"git@git.test/group"), false), None);
        assert_eq!(url_caution(Some(b"git@git.test:3d/app"), false), None);
        assert!(url_caution(Some(b"git@git.test:2222/group"), false).unwrap().contains("not a port"));
    }
}
