//! Decodes text as editors and shells save it, and makes text safe to show.

use std::borrow::Cow;

/// The text without its byte-order mark. Bytes that cannot be decoded become U+FFFD.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, 1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes).into(),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, 0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes).into(),
        _ => String::from_utf8_lossy(bytes),
    };
    match text {
        Cow::Borrowed(text) => text.trim_start_matches('\u{FEFF}').into(),
        Cow::Owned(text) => text.trim_start_matches('\u{FEFF}').to_owned().into(),
    }
}

/// For text in which only ASCII matters: other bytes may be lost, and every line ends in LF.
pub fn decode_lossy(bytes: &[u8]) -> String {
    decode(bytes).replace("\r\n", "\n").replace('\r', "\n").replace(['\u{FEFF}', '\u{200B}'], "")
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (pairs, _) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units)
}

/// At most `limit` characters of `text`, on one line.
pub fn one_line(text: &str, limit: usize) -> String {
    let mut line: String = text.chars().take(limit).map(|c| if is_deceptive(c) { ' ' } else { c }).collect();
    if text.chars().nth(limit).is_some() {
        line.pop();
        line.push('…');
    }
    line
}

/// Whether a variable or a template has been left for some tool to fill in.
pub fn has_placeholder(text: &str) -> bool {
    ["${", "$(", "{{"].iter().any(|mark| text.contains(mark))
}

/// Whether a terminal or a browser would act on `c`, or change the direction of the text after it.
pub fn is_deceptive(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61C}' | '\u{200E}' | '\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// `text` with each character for which `must_escape` holds written as JSON writes it, such as `\u001b`.
pub fn escaped(text: &str, must_escape: impl Fn(char) -> bool) -> String {
    let mut result = String::with_capacity(text.len());
    for c in text.chars() {
        if must_escape(c) { result += &format!("\\u{:04x}", u32::from(c)) } else { result.push(c) }
    }
    result
}

/// `text` on one line, and safe to print.
pub fn visible(text: &str) -> String {
    escaped(text, is_deceptive)
}

/// As [`visible`], and with characters of no width escaped too, since they make two addresses look the same.
pub fn visible_address(address: &str) -> String {
    // Scripts such as Persian and Devanagari spell words with the two joiners.
    let may_need_joiners = address.chars().any(|c| c.is_alphabetic() && !c.is_ascii());
    escaped(address, |c| match c {
        '\u{200C}' | '\u{200D}' => !may_need_joiners,
        '\u{AD}' | '\u{34F}' | '\u{200B}' | '\u{2060}'..='\u{2064}' | '\u{FEFF}' => true,
        _ => is_deceptive(c),
    })
}

/// Completes "it has" with the names of a Secret's or a ConfigMap's entries, or with the first few of them.
pub fn entry_list<'a>(names: impl Iterator<Item = &'a String>) -> String {
    const MAX_NAMES: usize = 10;
    const MAX_NAME: usize = 64;
    let mut names: Vec<&String> = names.collect();
    if names.is_empty() {
        return "none".into();
    }
    names.sort();
    let shown: Vec<String> = names.iter().take(MAX_NAMES).map(|name| one_line(name, MAX_NAME)).collect();
    let mut list = shown.join(", ");
    if names.len() > MAX_NAMES {
        list += &format!(" and {} more", names.len() - MAX_NAMES);
    }
    list
}
