//! Writes an audit's rows as CSV that a spreadsheet opens correctly and safely.

use super::row::{Row, last_use_text, or_blank};
use crate::keys::text::visible;

/// Without it, Excel reads the file in the system's code page.
const BYTE_ORDER_MARK: &str = "\u{FEFF}";
const COLUMNS: [&str; 13] = [
    "username",
    "state",
    "kind",
    "id",
    "fingerprint",
    "algorithm",
    "bits",
    "title",
    "usage",
    "createdAt",
    "expiresAt",
    "lastUsedAt",
    "violations",
];
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

pub fn csv(rows: &[Row]) -> Result<String, String> {
    let bytes = write(rows).map_err(|error| format!("cannot write CSV: {error}"))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

fn write(rows: &[Row]) -> csv::Result<Vec<u8>> {
    let mut writer =
        csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(Vec::from(BYTE_ORDER_MARK));
    writer.write_record(COLUMNS)?;
    for row in rows {
        writer.write_record(cells(row))?;
    }
    Ok(writer.into_inner().map_err(|error| error.into_error())?)
}

fn cells(row: &Row) -> [String; COLUMNS.len()] {
    let text = |value: &Option<String>| as_text(value.as_deref().unwrap_or_default());
    let violations: Vec<&str> = row.violations.iter().map(|violation| violation.name()).collect();
    [
        text(&row.username),
        text(&row.state),
        row.kind.into(),
        row.id.to_string(),
        or_blank(row.fingerprint.as_ref()),
        or_blank(row.algorithm),
        or_blank(row.bits),
        text(&row.title),
        text(&row.usage),
        or_blank(row.created_at),
        or_blank(row.expires_at),
        last_use_text(row.last_used_at),
        violations.join(" "),
    ]
}

/// Puts an apostrophe wherever a spreadsheet could take users' text for a formula, a number or a date.
fn as_text(text: &str) -> String {
    let text = visible(text);
    let mut cell = String::new();
    if text.starts_with(|c: char| !c.is_alphabetic()) {
        cell.push('\'');
    }
    // In much of Europe a spreadsheet splits lines at semicolons, even within our quotes.
    let mut parts = text.split(';');
    cell += parts.next().unwrap_or_default();
    for part in parts {
        cell.push(';');
        if part.trim_start_matches(|c: char| c.is_whitespace() || c == '"').starts_with(FORMULA_STARTS) {
            cell.push('\'');
        }
        cell += part;
    }
    cell
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn users_text_stays_text() {
        for (text, cell) in [
            ("", ""),
            ("alice@laptop", "alice@laptop"),
            ("Ünïcode 鍵", "Ünïcode 鍵"),
            ("=1+1", "'=1+1"),
            (" +1", "' +1"),
            ("-1", "'-1"),
            ("@SUM(A1)", "'@SUM(A1)"),
            ("＝1", "'＝1"),
            ("007", "'007"),
            ("1/2", "'1/2"),
            ("\t=1", "'\\u0009=1"),
            ("a\r\n=1", "a\\u000d\\u000a=1"),
            ("home; work", "home; work"),
            ("a;=1; \"@b", "a;'=1;' \"@b"),
        ] {
            assert_eq!(as_text(text), cell, "{text:?}");
        }
    }
}
