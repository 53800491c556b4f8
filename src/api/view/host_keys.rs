//! The SSH host keys of a connection's instance. No API of GitLab gives them.

use std::sync::Arc;

use base64::{Engine, engine::general_purpose::STANDARD};

use crate::api::url::BaseUrl;
use crate::keys::{KeyFormat, RegisteredKey};

/// As GitLab publishes them in its manual, on the page of GitLab.com's settings.
const GITLAB_COM: &str = include_str!("gitlab.com.known_hosts");

const LINE_HELP: &str = "each line needs a host, an algorithm and a key, as `ssh-keyscan HOST` prints them";
const UNFOLD: &str = "give each its own line, which in YAML takes | in place of > or quotes";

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
            Some(text) => Self::read(&text.split_inclusive('\n').map(unfold).collect::<String>()),
            None if url.is_gitlab_com() => Self::Lines(GITLAB_COM.into()),
            None => Self::Unknown,
        }
    }

    /// Flux refuses the whole file for one line that it cannot read.
    pub fn read(text: &str) -> Self {
        let text = text.trim_start_matches('\u{FEFF}');
        let mut has_host_key = false;
        for (line, number) in text.lines().map(str::trim_ascii).zip(1..) {
            // OpenSSH takes all that follows the first key for a comment.
            if count_keys(line) > 1 {
                return Self::Faulty(format!(
                    "line {number} has several host keys, and only a first is read; {UNFOLD}"
                ));
            }
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            if !is_host_key(line) {
                return Self::Faulty(format!("line {number} is not a host key; {LINE_HELP}"));
            }
            has_host_key = true;
        }
        if has_host_key {
            Self::Lines(format!("{}\n", text.trim()).into())
        } else if count_keys(text) > 0 {
            Self::Faulty(format!("every host key is inside a comment; {UNFOLD}"))
        } else {
            Self::Faulty(format!("there is no host key; {LINE_HELP}"))
        }
    }

    /// Why lines that can be read may still verify no server, with the fix. They reach Secrets all the same.
    pub fn caution(&self) -> Option<String> {
        let Self::Lines(text) = self else { return None };
        let mut trusts_a_key = false;
        for line in text.lines() {
            let mut words = line.split_ascii_whitespace().skip_while(|word| *word == "@cert-authority");
            let Some(hosts) = words.next() else { continue };
            if hosts.starts_with('#') || hosts == "@revoked" {
                continue;
            }
            trusts_a_key = true;
            // One host that can match is enough for a line.
            let mistakes: Option<Vec<&str>> = hosts.split(',').map(mistake_in_host).collect();
            if let Some([mistake, ..]) = mistakes.as_deref() {
                return Some(format!("OpenSSH never matches a host that is written {mistake}"));
            }
        }
        if trusts_a_key {
            return None;
        }
        Some("every line is marked @revoked, so no server is trusted; add what `ssh-keyscan HOST` prints".into())
    }
}

/// The host is not quoted, since a URL may have a password in it.
fn mistake_in_host(host: &str) -> Option<&'static str> {
    // In a bare IPv6 address, another colon follows the first.
    let has_port = host.split_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    if host.contains("://") {
        Some("as a URL; write the host's name alone, as `ssh-keyscan HOST` prints it")
    } else if host.contains('@') {
        Some("as USER@HOST; leave out the user and the @")
    } else if has_port && !host.starts_with('[') {
        Some("as HOST:PORT; write [HOST]:PORT, or HOST alone for port 22")
    } else if host.ends_with("]:22") {
        Some("as [HOST]:22; write HOST alone for port 22")
    } else {
        None
    }
}

/// YAML's `>` joins lines. They are parted again only if they are nothing but host keys, since otherwise a key that was
/// commented out could come to be trusted.
fn unfold(line: &str) -> String {
    let words: Vec<&str> = line.split_ascii_whitespace().collect();
    let entries: Vec<String> = words.chunks(3).map(|entry| entry.join(" ")).collect();
    let is_folded = entries.len() > 1 && !line.contains('#') && entries.iter().all(|entry| is_host_key(entry));
    if is_folded { entries.join("\n") + "\n" } else { line.into() }
}

fn count_keys(text: &str) -> usize {
    let words: Vec<&str> = text.split_whitespace().collect();
    words.windows(2).filter(|pair| is_key(pair[0], pair[1])).count()
}

fn is_host_key(line: &str) -> bool {
    let mut words = line.split_ascii_whitespace().peekable();
    words.next_if(|marker| ["@cert-authority", "@revoked"].contains(marker));
    match words.collect::<Vec<_>>()[..] {
        [hosts, algorithm, encoded, ..] => are_hosts(hosts) && is_key(algorithm, encoded),
        _ => false,
    }
}

/// Our reader mends keys that OpenSSH would not read, so the key must come back as it was written.
fn is_key(algorithm: &str, encoded: &str) -> bool {
    let text = format!("{algorithm} {encoded}");
    let key = RegisteredKey::read_text(KeyFormat::Ssh, &text);
    !key.fingerprint.is_empty() && key.text == text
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
    use std::process::Command;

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
    fn lines_that_have_been_folded_into_one_are_refused_with_the_fix() {
        let line = GITLAB_COM.lines().next().unwrap();
        for text in [
            GITLAB_COM.replace('\n', " "),
            GITLAB_COM.replace('\n', "\r"),
            GITLAB_COM.replace('\n', " # gitlab.com:22 SSH-2.0 "),
            format!("# gitlab.com:22 SSH-2.0 {line}"),
            format!("{line}\n# gitlab.com:22 SSH-2.0 {line} {line}"),
        ] {
            assert!(matches!(HostKeys::read(&text), HostKeys::Faulty(cause) if cause.ends_with(UNFOLD)), "{text}");
        }
    }

    #[test]
    fn a_connection_gets_folded_keys_back_unless_a_comment_is_among_them() {
        let of = |text: &str| HostKeys::of(Some(text), &"https://gitlab.test".parse().unwrap());
        assert_eq!(of(&GITLAB_COM.replace('\n', " ")), HostKeys::Lines(GITLAB_COM.into()));
        assert_eq!(of(GITLAB_COM), HostKeys::Lines(GITLAB_COM.into()));
        assert!(matches!(of(&GITLAB_COM.replace('\n', " #")), HostKeys::Faulty(_)));
    }

    #[test]
    fn a_host_is_warned_of_exactly_if_openssh_cannot_match_it() {
        let line = GITLAB_COM.lines().next().unwrap();
        for (hosts, server, cause) in [
            ("https://git.test", "git.test", Some("as a URL")),
            ("git@git.test", "git.test", Some("as USER@HOST")),
            ("git.test:2222", "[git.test]:2222", Some("as HOST:PORT")),
            ("@cert-authority git.test:22", "git.test", Some("as HOST:PORT")),
            ("[git.test]:22", "git.test", Some("as [HOST]:22")),
            ("[git.test]:2222", "[git.test]:2222", None),
            ("git.test:2222,[git.test]:2222", "[git.test]:2222", None),
            ("2001:db8::22", "2001:db8::22", None),
            ("::1", "::1", None),
            ("*.test", "git.test", None),
        ] {
            let text = line.replace("gitlab.com", hosts) + "\n";
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, &text).unwrap();
            let search = Command::new("ssh-keygen").args(["-F", server, "-f"]).arg(file.path()).output().unwrap();
            assert_eq!(search.status.success(), cause.is_none(), "{hosts}");
            let keys = HostKeys::read(&text);
            assert_eq!(keys, HostKeys::Lines(text.into()));
            match cause {
                Some(cause) => assert!(keys.caution().unwrap().contains(cause), "{hosts}"),
                None => assert_eq!(keys.caution(), None, "{hosts}"),
            }
        }
    }

    #[test]
    fn revoked_keys_are_warned_of_only_if_there_is_no_other() {
        let revoked = format!("# A comment\n@revoked {}\n", GITLAB_COM.lines().next().unwrap());
        assert!(HostKeys::read(&revoked).caution().unwrap().contains("@revoked"));
        assert_eq!(HostKeys::read(&(revoked + GITLAB_COM)).caution(), None);
    }

    #[test]
    fn a_byte_order_mark_does_not_become_part_of_the_first_host() {
        assert_eq!(HostKeys::read(&format!("\u{FEFF}{GITLAB_COM}")), HostKeys::Lines(GITLAB_COM.into()));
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
            (format!("# {line}\n{line} a comment"), true),
            (format!("{line}\\n{line}"), false),
            (line.replace(' ', "\u{A0}"), false),
        ] {
            assert_eq!(matches!(HostKeys::read(&text), HostKeys::Lines(_)), is_good, "{text}");
        }
    }
}
