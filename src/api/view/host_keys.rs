//! The SSH host keys of a connection's instance. No API of GitLab gives them.

use std::sync::Arc;

use base64::{Engine, engine::general_purpose::STANDARD};

use crate::api::url::BaseUrl;
use crate::keys::{KeyFormat, RegisteredKey};

/// As GitLab publishes them in its manual, on the page of GitLab.com's settings.
const GITLAB_COM: &str = include_str!("gitlab.com.known_hosts");

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum HostKeys {
    #[default]
    Unknown,
    /// The text of a `known_hosts` file.
    Lines(Arc<str>),
    /// The text cannot be used. This gives the cause and the fix.
    Faulty(String),
}

impl HostKeys {
    pub fn of(known_hosts: Option<&str>, url: &BaseUrl) -> Self {
        match known_hosts {
            Some(text) => Self::read(text),
            None if url.is_gitlab_com() => Self::Lines(GITLAB_COM.into()),
            None => Self::Unknown,
        }
    }

    /// Flux refuses the whole file for one line that it cannot read.
    pub fn read(text: &str) -> Self {
        let lines =
            || text.lines().map(str::trim).zip(1..).filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
        let fix = "each line needs a host, an algorithm and a key, as `ssh-keyscan HOST` prints them";
        match lines().find(|(line, _)| !is_host_key(line)) {
            Some((_, number)) => Self::Faulty(format!("line {number} is not a host key; {fix}")),
            None if lines().next().is_none() => Self::Faulty(format!("there is no host key; {fix}")),
            None => Self::Lines(format!("{}\n", text.trim()).into()),
        }
    }
}

fn is_host_key(line: &str) -> bool {
    let mut words = line.split_whitespace().peekable();
    words.next_if(|marker| ["@cert-authority", "@revoked"].contains(marker));
    if !words.next().is_some_and(are_hosts) {
        return false;
    }
    let key = words.collect::<Vec<_>>().join(" ");
    !RegisteredKey::read_text(KeyFormat::Ssh, &key).fingerprint.is_empty()
}

fn are_hosts(word: &str) -> bool {
    let is_pattern = |pattern: &str| match pattern.trim_start_matches('!') {
        "" => pattern.is_empty(),
        host => {
            !host.starts_with('[') || host.split_once("]:").is_some_and(|(_, port)| !port.contains([':', '[', ']']))
        }
    };
    match word.split('|').collect::<Vec<_>>()[..] {
        ["", "1", salt, hash] => [salt, hash].iter().all(|part| STANDARD.decode(part).is_ok()),
        _ => !word.starts_with(['|', '@']) && word.split(',').all(is_pattern),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_built_in_keys_have_the_fingerprints_that_gitlab_com_publishes() {
        let fingerprint =
            |line: &str| RegisteredKey::read_text(KeyFormat::Ssh, &line["gitlab.com ".len()..]).fingerprint;
        let published = [
            "SHA256:eUXGGm1YGsMAS7vkcx6JOJdOGHPem5gQp4taiCfCLB8",
            "SHA256:HbW3g8zUjNSksFbqTiUWPWg2Bq1x8xdGUrliXFzSnUw",
            "SHA256:ROQFvPThGrW4RuWLoL9tq9I9zJ42fK4XywyRtbOz/EQ",
        ];
        assert_eq!(GITLAB_COM.lines().map(fingerprint).collect::<Vec<_>>(), published);
        let of = |url: &str| HostKeys::of(None, &url.parse().unwrap());
        assert_eq!(of("https://GitLab.com/api/v4/"), HostKeys::read(GITLAB_COM));
        assert_eq!(of("https://gitlab.com.example.com"), HostKeys::Unknown);
    }

    #[test]
    fn a_line_needs_a_host_and_a_whole_key() {
        let line = GITLAB_COM.lines().next().unwrap();
        for (text, is_good) in [
            (format!("# comment\r\n\r\n{line}\r\n@cert-authority {line}"), true),
            (line.replace("gitlab.com", "[git.example.com]:2222,|1|YQ==|YQ=="), true),
            (line.replace("gitlab.com", "|1|YQ==|YQ=="), true),
            (line.replace("gitlab.com ", ""), false),
            (line.replace("gitlab.com", "[host:22"), false),
            (line.replace("gitlab.com", "|1|bad"), false),
            (format!("@unknown {line}"), false),
            ("gitlab.example.com ssh-ed25519 AAAA...".into(), false),
            ("# gitlab.example.com:22 SSH-2.0".into(), false),
        ] {
            assert_eq!(matches!(HostKeys::read(&text), HostKeys::Lines(_)), is_good, "{text}");
        }
    }
}
