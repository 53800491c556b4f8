//! The `export` command, which makes manifests of the keys that accounts have.

mod account_files;
mod template;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use jiff::Timestamp;

use self::template::Template;
use super::output_dir::{self, IfDifferent, OutputFile};
use super::remote::{Remote, RemoteAccount, RemoteArgs};
use super::selection::SelectionArgs;
use super::terminal::{self, counted};
use crate::api::view::KeyCollection;
use crate::api::{MAX_USERNAMES, UsageType};
use crate::keys::RegisteredKey;
use crate::manifests::Severity;

/// Print accounts' present keys as manifests that adopt them with no write
#[derive(clap::Args)]
#[command(after_help = "The token comes from GITLAB_TOKEN. With --user, public keys need none.

Examples:
  gitlab-keys-operator export --url https://gitlab.example.com > my-keys.yaml
  gitlab-keys-operator export --user alice --user bob --connection ClusterGitLabConnection/company
  gitlab-keys-operator export --group platform --output-dir people --policy > policy.yaml")]
pub struct Export {
    #[command(flatten)]
    remote: RemoteArgs,
    #[command(flatten)]
    selection: SelectionArgs,
    #[command(flatten)]
    template: Template,
    /// Also print a UserKeyPolicy that reports the undeclared keys of these accounts
    #[arg(long)]
    policy: bool,
    /// Write each account's keys to DIR/USERNAME.yaml; a policy is still printed
    #[arg(long, value_name = "DIR")]
    output_dir: Option<PathBuf>,
    /// Replace the files in DIR that differ from the export
    #[arg(long, requires = "output_dir")]
    overwrite: bool,
}

struct ExportedAccount {
    /// Absent for the owner of a token that may not ask who that is.
    username: Option<String>,
    manifests: Vec<String>,
}

impl Export {
    /// Puts out nothing unless every account could be read, so that a file is never quietly incomplete.
    pub async fn execute(self) -> Result<(), String> {
        let accounts = self.read_accounts().await?;
        let mut text = String::new();
        match &self.output_dir {
            Some(folder) => self.write_files(folder, &accounts)?,
            None => text.extend(accounts.iter().map(|account| account.manifests.concat())),
        }
        if self.policy {
            text += &self.policies(&accounts);
        }
        terminal::print(&text)?;
        let key_count = accounts.iter().map(|account| account.manifests.len()).sum();
        terminal::tell(&format!("Exported {}.", counted(key_count, "key")));
        Ok(())
    }

    /// A group, or everyone, stays a selection. Joiners are then covered, and `Remove` spares administrators and bots.
    fn policies(&self, accounts: &[ExportedAccount]) -> String {
        let usernames = accounts.iter().filter_map(|account| account.username.clone());
        let named: BTreeSet<String> = usernames.filter(|username| self.selection.names(username)).collect();
        let named = Vec::from_iter(named);
        let mut chunks = named.chunks(MAX_USERNAMES);
        let first = chunks.next().unwrap_or_default();
        let mut text = self.template.policy(first, &self.selection.groups, self.selection.all_users);
        for usernames in chunks {
            text += &self.template.policy(usernames, &[], false);
        }
        text
    }

    async fn read_accounts(&self) -> Result<Vec<ExportedAccount>, String> {
        let remote = self.remote.connect()?;
        let selection = self.selection.find(&remote).await?;
        if let Some(unread) = selection.unread.into_iter().next() {
            return Err(unread.message);
        }
        let mut accounts = Vec::new();
        for account in selection.accounts {
            let username = account.user.as_ref().map(|user| user.username.clone());
            if username.is_none() && self.policy {
                return Err(needs_name("--policy"));
            }
            let manifests = self.read_manifests(&remote, &account).await?;
            accounts.push(ExportedAccount { username, manifests });
        }
        Ok(accounts)
    }

    async fn read_manifests(&self, remote: &Remote, account: &RemoteAccount) -> Result<Vec<String>, String> {
        let mut manifests = Vec::new();
        for kind in KeyCollection::ALL {
            for key in remote.keys(account, kind).await.map_err(|problem| problem.message)? {
                let Some(cause) = obstacle(&key) else {
                    manifests.push(self.template.key(kind, account, &key));
                    continue;
                };
                let which = format!("the {} with id {} of {}", kind.resource_kind().name(), key.id, account.name());
                let mut message = format!("left out {which}: {cause}");
                if self.policy {
                    message += &effect_on_policy(&key);
                }
                terminal::diagnose(Severity::Warning, &message);
            }
        }
        Ok(manifests)
    }

    fn write_files(&self, folder: &Path, accounts: &[ExportedAccount]) -> Result<(), String> {
        let present = account_files::Present::read(folder)?;
        let mut files = Vec::new();
        for account in accounts {
            let username = account.username.as_deref().ok_or_else(|| needs_name("--output-dir"))?;
            let name = present.file_name(username)?;
            let mut text = account.manifests.concat();
            if text.is_empty() {
                text = format!("# {username} has no keys to declare.\n");
            }
            files.push(OutputFile { name, text });
        }
        let if_different = if self.overwrite { IfDifferent::Replace } else { IfDifferent::Refuse };
        output_dir::write(folder, &files, if_different)
    }
}

fn needs_name(flag: &str) -> String {
    format!("{flag} needs the account's name, which this token may not read; give --user")
}

/// A policy reports every key that has no resource, even one that has expired or is revoked.
fn effect_on_policy(key: &RegisteredKey) -> String {
    let effect = ". The policy will report it as undeclared, and will not be Compliant until you remove it in GitLab";
    if key.is_readable() {
        format!("{effect} or add {} to the policy's allowedFingerprints", key.key.fingerprint)
    } else {
        format!("{effect}; it has no fingerprint by which to allow it")
    }
}

/// Why a manifest could not adopt `key`, if there is a reason.
fn obstacle(key: &RegisteredKey) -> Option<String> {
    let is_known_usage = |usage: &String| serde_json::from_value::<UsageType>(usage.as_str().into()).is_ok();
    if !key.is_readable() {
        return Some("it cannot be read".into());
    }
    if let Some(expiry) = key.expiry()
        && expiry <= Timestamp::now()
    {
        return Some(format!("it expired at {expiry}"));
    }
    if key.key.certificate.as_ref().is_some_and(|certificate| certificate.revoked) {
        return Some("it is revoked".into());
    }
    if key.usage.as_ref().is_some_and(|usage| !is_known_usage(usage)) {
        return Some("its usage type is unknown".into());
    }
    None
}
