//! The results of an audit, as text and as JSON.

use std::io::stdout;

use jiff::Timestamp;
use serde::Serialize;

use super::row::{GPG, Row, SSH, or_blank};
use crate::cli::selection::UnreadAccount;
use crate::cli::terminal::{Colour, counted, paint};
use crate::keys::text::visible;
use crate::plan::audit::{LastUse, Violation};

pub struct Report {
    /// The violations that the rules could find.
    sought: Vec<Violation>,
    warnings: Vec<&'static str>,
    /// The accounts of which both kinds of key were read.
    pub accounts_read: usize,
    pub unread: Vec<UnreadAccount>,
    pub rows: Vec<Row>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Json<'a> {
    accounts: usize,
    violating_keys: usize,
    unread_accounts: &'a [UnreadAccount],
    warnings: &'a [&'static str],
    keys: &'a [Row],
}

impl Report {
    pub fn new(sought: Vec<Violation>, warnings: Vec<&'static str>) -> Self {
        Self { sought, warnings, accounts_read: 0, unread: Vec::new(), rows: Vec::new() }
    }

    pub fn violating(&self) -> impl Iterator<Item = &Row> {
        self.rows.iter().filter(|row| !row.violations.is_empty())
    }

    pub fn json(&self) -> Json<'_> {
        Json {
            accounts: self.accounts_read,
            violating_keys: self.violating().count(),
            unread_accounts: &self.unread,
            warnings: &self.warnings,
            keys: &self.rows,
        }
    }

    pub fn text(&self) -> String {
        let mut text = self.summary();
        // A report is often passed on without what went to standard error.
        for warning in &self.warnings {
            text += &format!("Note that {warning}.\n");
        }
        if self.sought.is_empty() {
            text += "No rule was given. Add one, such as --max-age 365d, or list every key with --output csv.\n";
        }
        for row in self.violating() {
            text += "\n";
            text += &describe(row);
        }
        text
    }

    pub fn summary(&self) -> String {
        let mut text = format!(
            "Audited {}, with {} and {}.\n",
            counted(self.accounts_read, "account"),
            counted(self.count(|row| row.kind == SSH), "SSH key"),
            counted(self.count(|row| row.kind == GPG), "GPG key"),
        );
        if !self.unread.is_empty() {
            let names: Vec<&str> =
                self.unread.iter().map(|account| account.username.as_deref().unwrap_or("the token's owner")).collect();
            text += &format!("Could not read {}: {}.\n", counted(names.len(), "account"), visible(&names.join(", ")));
        }
        if self.sought.is_empty() {
            return text;
        }
        text += &format!("Found violations in {}:\n", counted(self.violating().count(), "key"));
        for violation in &self.sought {
            let count = self.count(|row| row.violations.contains(violation));
            // The other lines each answer a flag, so there a count of zero is news.
            if count > 0 || *violation != Violation::Unreadable {
                text += &format!("  {:<10} {count}\n", violation.name());
            }
        }
        let unknown = self.count(|row| row.last_used_at == LastUse::Unknown);
        if unknown > 0 && self.sought.contains(&Violation::Unused) {
            text +=
                &format!("The last use of {} is unknown, which does not count as unused.\n", counted(unknown, "key"));
        }
        text
    }

    fn count(&self, is_counted: impl Fn(&Row) -> bool) -> usize {
        self.rows.iter().filter(|row| is_counted(row)).count()
    }
}

/// A line that names the key, and a line for each of its violations.
fn describe(row: &Row) -> String {
    let mut line = row.username.clone().unwrap_or("the token's owner".into());
    if let Some(state) = row.state.as_ref().filter(|state| *state != "active") {
        line += &format!(" ({state})");
    }
    line += &format!(": {} key {}", row.kind.to_uppercase(), row.id);
    if let Some(fingerprint) = &row.fingerprint {
        line += &format!(" {fingerprint}");
    }
    if let Some(title) = &row.title {
        line += &format!(" \"{title}\"");
    }
    let mut text = visible(&line) + "\n";
    for violation in &row.violations {
        text += &format!("  {}: {}\n", paint(&stdout(), Colour::Red, violation.name()), evidence(row, *violation));
    }
    text
}

fn evidence(row: &Row, violation: Violation) -> String {
    let day = |time: Timestamp| time.strftime("%Y-%m-%d");
    let added = or_blank(row.created_at.map(day));
    match (violation, row.last_used_at) {
        (Violation::Denied, _) => "--deny names it".into(),
        (Violation::Weak, _) => format!("{} with {} bits", or_blank(row.algorithm).to_uppercase(), or_blank(row.bits)),
        (Violation::Old, _) => format!("added on {added}"),
        (Violation::Unused, LastUse::At(time)) => format!("last used on {}", day(time)),
        (Violation::Unused, _) => format!("never used since it was added on {added}"),
        (Violation::NoExpiry, _) => "it never expires".into(),
        (Violation::Unreadable, _) => "it cannot be parsed, so check it by hand".into(),
    }
}
