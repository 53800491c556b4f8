//! Writes the text of the manifests that `export` makes.

use crate::api::names::{API_VERSION, digest};
use crate::api::view::KeyCollection;
use crate::api::{ConnectionKind, ConnectionRef, PathOrId};
use crate::cli::arguments::{namespace_name, object_name};
use crate::cli::remote::RemoteAccount;
use crate::keys::RegisteredKey;

/// Short enough to serve as a label's value too.
const MAX_NAME: usize = 63;
const HASH_DIGITS: usize = 10;

/// The fields that are the same in every manifest.
#[derive(clap::Args)]
pub struct Template {
    /// Set metadata.namespace
    #[arg(long, value_parser = namespace_name)]
    namespace: Option<String>,
    /// Set spec.connectionRef: NAME for a GitLabConnection, or ClusterGitLabConnection/NAME
    #[arg(long, value_parser = connection_ref)]
    connection: Option<ConnectionRef>,
    /// Set spec.deletionPolicy; with Revoke, SSH keys get Delete
    #[arg(long, value_name = "POLICY", ignore_case = true)]
    deletion_policy: Option<DeletionPolicyArg>,
    /// Set spec.driftPolicy
    #[arg(long, value_name = "POLICY", ignore_case = true)]
    drift_policy: Option<DriftPolicyArg>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
#[value(rename_all = "verbatim")]
enum DriftPolicyArg {
    Repair,
    Report,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
#[value(rename_all = "verbatim")]
enum DeletionPolicyArg {
    Delete,
    Orphan,
    Revoke,
}

fn connection_ref(text: &str) -> Result<ConnectionRef, &'static str> {
    let (kind, name) = match text.split_once('/') {
        None => (ConnectionKind::GitLabConnection, text),
        Some((kind, name)) if kind.eq_ignore_ascii_case("GitLabConnection") => (ConnectionKind::GitLabConnection, name),
        Some((kind, name)) if kind.eq_ignore_ascii_case("ClusterGitLabConnection") => {
            (ConnectionKind::ClusterGitLabConnection, name)
        }
        Some(_) => return Err("must be NAME or ClusterGitLabConnection/NAME"),
    };
    Ok(ConnectionRef { kind, name: object_name(name)? })
}

impl Template {
    /// What every manifest begins with, up to its `connectionRef`.
    fn head(&self, kind: &str, name: &str) -> String {
        let mut text = format!("---\napiVersion: {API_VERSION}\nkind: {kind}\nmetadata:\n");
        text += &field("name", Some(name));
        text += &field("namespace", self.namespace.as_deref());
        text += "spec:\n";
        if let Some(connection) = &self.connection {
            text +=
                &format!("  connectionRef:\n    kind: {:?}\n    name: {}\n", connection.kind, quoted(&connection.name));
        }
        text
    }

    /// Its name comes from the accounts, so that two exports can be applied side by side.
    pub fn policy(&self, usernames: &[String], groups: &[PathOrId], all_users: bool) -> String {
        let groups: Vec<String> = groups.iter().map(PathOrId::to_string).collect();
        let mut covered = [usernames, &groups].concat();
        let mut fields = list("usernames", usernames) + &list("groups", &groups);
        if all_users {
            covered.push("*".into());
            fields += "  allUsers: true\n";
        }
        let head = self.head("UserKeyPolicy", &format!("accounts-{}", &digest(&covered)[..HASH_DIGITS]));
        format!("{head}  undeclaredKeys: Report\n{fields}")
    }

    pub fn key(&self, kind: KeyCollection, account: &RemoteAccount, key: &RegisteredKey) -> String {
        let username = account.user.as_ref().map(|user| user.username.as_str());
        let policy = self.deletion_policy.map(|policy| match (kind, policy) {
            (KeyCollection::Ssh, DeletionPolicyArg::Revoke) => DeletionPolicyArg::Delete,
            _ => policy,
        });
        let mut text = self.head(kind.resource_kind().name(), &resource_name(username, key));
        text += &field("username", username);
        text += &field("title", key.title.as_deref().filter(|title| !title.trim().is_empty()));
        if let Some(usage) = &key.usage {
            text += &format!("  usageType: {usage}\n");
        }
        text += &field("expiresAt", key.expires_at.map(|time| time.to_string()).as_deref());
        if let Some(policy) = policy {
            text += &format!("  deletionPolicy: {policy:?}\n");
        }
        if let Some(policy) = self.drift_policy {
            text += &format!("  driftPolicy: {policy:?}\n");
        }
        match kind {
            KeyCollection::Ssh => text += &format!("  key: {}\n", key.key.text),
            KeyCollection::Gpg => {
                text += "  key: |\n";
                for line in key.key.text.lines() {
                    text += format!("    {line}").trim_end();
                    text += "\n";
                }
            }
        }
        text
    }
}

/// Nothing for an empty list.
fn list(name: &str, items: &[String]) -> String {
    if items.is_empty() {
        return String::new();
    }
    let lines: String = items.iter().map(|item| format!("    - {}\n", quoted(item))).collect();
    format!("  {name}:\n{lines}")
}

fn field(name: &str, value: Option<&str>) -> String {
    value.map(|value| format!("  {name}: {}\n", quoted(value))).unwrap_or_default()
}

/// The name ends in a digest of the fingerprint, so it is unique without depending on any other key.
fn resource_name(username: Option<&str>, key: &RegisteredKey) -> String {
    let words =
        format!("{} {}", username.unwrap_or_default(), key.title.as_deref().unwrap_or("gpg")).to_ascii_lowercase();
    let mut stem =
        words.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-");
    stem.truncate(MAX_NAME - HASH_DIGITS - 1);
    let stem = stem.trim_end_matches('-');
    let stem = if stem.is_empty() { "key" } else { stem };
    format!("{stem}-{}", &digest([&key.key.fingerprint])[..HASH_DIGITS])
}

/// A double-quoted scalar, with escapes for all that a YAML reader or a terminal could take for something else.
fn quoted(text: &str) -> String {
    let escaped = text.chars().map(|c| match c {
        '"' | '\\' => format!("\\{c}"),
        ' '..='~' => c.into(),
        _ if c.is_alphanumeric() => c.into(),
        _ => format!("\\U{:08X}", u32::from(c)),
    });
    format!("\"{}\"", escaped.collect::<String>())
}
