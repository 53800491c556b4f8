//! The `audit` command, which lists the keys that accounts have and judges them by rules.

mod progress;
mod report;
mod row;
mod spreadsheet;

use std::num::NonZeroU32;
use std::process::ExitCode;
use std::time::Duration;

use futures::{StreamExt, future, stream};
use jiff::Timestamp;

use self::progress::Progress;
use self::report::Report;
use self::row::Row;
use super::arguments::{fingerprint, positive_duration};
use super::remote::{Remote, RemoteAccount, RemoteArgs};
use super::selection::{SelectionArgs, UnreadAccount};
use super::terminal;
use crate::api::DEFAULT_USER_READS_PER_MINUTE;
use crate::api::view::{Fingerprints, KeyCollection};
use crate::manifests::Severity;
use crate::plan::audit::Rules;

const ACCOUNTS_AT_ONCE: usize = 8;
const REDRAW_EVERY: Duration = Duration::from_millis(250);

/// List accounts' SSH and GPG keys, and find the weak, old, unused or stolen ones
#[derive(clap::Args)]
#[command(after_help = "The token comes from GITLAB_TOKEN; read_api is enough. Nothing is written to GitLab.

Examples:
  gitlab-keys-operator audit --url https://gitlab.example.com --all-users --output csv > keys.csv
  gitlab-keys-operator audit --group platform --min-rsa-bits 3072 --max-unused 180d --detailed-exitcode")]
pub struct Audit {
    #[command(flatten)]
    selection: SelectionArgs,
    #[command(flatten)]
    rules: RuleArgs,
    /// Exit with 0 if every key passes, 1 for an error, and 2 for violations
    #[arg(long)]
    detailed_exitcode: bool,
    /// The form of the results
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    output: AuditFormat,
    /// The instance's limit on reads of users' keys, or 0 if it is off
    #[arg(long, value_name = "COUNT", default_value_t = DEFAULT_USER_READS_PER_MINUTE.unsigned_abs())]
    user_reads_per_minute: u32,
    #[command(flatten)]
    remote: RemoteArgs,
}

#[derive(clap::Args)]
struct RuleArgs {
    /// Find RSA and DSA keys with fewer bits than this
    #[arg(long, value_name = "BITS", value_parser = clap::value_parser!(u16).range(1..))]
    min_rsa_bits: Option<u16>,
    /// Find keys that were added longer ago than this, such as 365d
    #[arg(long, value_name = "DURATION", value_parser = positive_duration)]
    max_age: Option<Duration>,
    /// Find SSH keys that have not been used for this long, such as 90d
    #[arg(long, value_name = "DURATION", value_parser = positive_duration)]
    max_unused: Option<Duration>,
    /// Find keys that never expire
    #[arg(long)]
    require_expiry: bool,
    /// Find the key or GPG subkey with this fingerprint; may be repeated
    #[arg(long, value_name = "FINGERPRINT", value_delimiter = ',', value_parser = fingerprint)]
    deny: Vec<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum AuditFormat {
    Text,
    Csv,
    Json,
}

impl RuleArgs {
    fn rules(&self) -> Rules {
        Rules {
            min_rsa_bits: self.min_rsa_bits,
            max_age: self.max_age,
            max_unused: self.max_unused,
            requires_expiry: self.require_expiry,
            denied: if self.deny.is_empty() { None } else { Some(Fingerprints::read(&self.deny)) },
        }
    }
}

impl Audit {
    pub async fn execute(self) -> Result<ExitCode, String> {
        let report = self.report().await?;
        match self.output {
            AuditFormat::Text => terminal::print(&report.text())?,
            AuditFormat::Csv => {
                terminal::print(&spreadsheet::csv(&report.rows)?)?;
                terminal::tell(report.summary().trim_end());
            }
            AuditFormat::Json => terminal::print_json(&report.json())?,
        }
        if !report.unread.is_empty() {
            Ok(ExitCode::FAILURE)
        } else if self.detailed_exitcode && report.violating().next().is_some() {
            Ok(ExitCode::from(2))
        } else {
            Ok(ExitCode::SUCCESS)
        }
    }

    async fn report(&self) -> Result<Report, String> {
        let read_limit = NonZeroU32::new(self.user_reads_per_minute);
        let remote = self.remote.connect_within(read_limit)?;
        let selection = self.selection.find(&remote).await?;
        let rules = self.rules.rules();
        let mut report = Report::new(rules.possible_violations(), selection.warnings);
        for account in selection.unread {
            note_unread(&mut report, account);
        }

        let mut progress = Progress::new(selection.accounts.len(), read_limit);
        let mut redraw = tokio::time::interval(REDRAW_EVERY);
        let audits = stream::iter(&selection.accounts).map(|account| audit_account(&remote, account, &rules));
        let mut audits = audits.buffered(ACCOUNTS_AT_ONCE);
        loop {
            let audited = tokio::select! {
                audited = audits.next() => audited,
                _ = redraw.tick() => {
                    progress.draw();
                    continue;
                }
            };
            let Some(audited) = audited else { return Ok(report) };
            progress.advance();
            report.rows.extend(audited.rows);
            match audited.unread {
                Some(account) => note_unread(&mut report, account),
                None => report.accounts_read += 1,
            }
        }
    }
}

fn note_unread(report: &mut Report, account: UnreadAccount) {
    terminal::diagnose(Severity::Error, &account.message);
    report.unread.push(account);
}

/// If only one kind of key could be read, there are both rows and a failure.
#[derive(Default)]
struct AuditedAccount {
    rows: Vec<Row>,
    unread: Option<UnreadAccount>,
}

async fn audit_account(remote: &Remote, account: &RemoteAccount, rules: &Rules) -> AuditedAccount {
    // GitLab limits the reads of each kind apart, so neither needs to wait for the other.
    let lists = future::join_all(KeyCollection::ALL.map(|kind| remote.keys_patiently(account, kind))).await;
    let now = Timestamp::now();
    let mut audited = AuditedAccount::default();
    for (kind, list) in KeyCollection::ALL.into_iter().zip(lists) {
        match list {
            Ok(keys) => {
                for key in keys {
                    let violations = rules.violations(kind, &key, now);
                    audited.rows.push(Row::new(account, kind, key, violations));
                }
            }
            Err(problem) => {
                let username = account.user.as_ref().map(|user| user.username.clone());
                audited.unread = Some(UnreadAccount { username, message: problem.message });
            }
        }
    }
    audited
}
