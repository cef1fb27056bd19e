//! Turns the complaints of serde and of the TOML parser into a cause and a fix.

use toml::de::DeValue;

use super::{Diagnostic, Problem, line_at};

/// Below this likeness, from 0 to 1, a suggestion would mislead.
const MIN_LIKENESS: f64 = 0.5;

pub(super) enum Complaint<'a> {
    UnknownKey { key: &'a str, known: Vec<&'a str> },
    MissingKey(&'a str),
    BadValue,
}

impl<'a> Complaint<'a> {
    pub fn parse(message: &'a str) -> Self {
        if let Some((key, known)) = unknown(message, "unknown field `") {
            Self::UnknownKey { key, known }
        } else if let Some(key) = message.strip_prefix("missing field `") {
            Self::MissingKey(key.trim_end_matches('`'))
        } else {
            Self::BadValue
        }
    }
}

/// Splits "unknown field `a`, expected `b` or `c`" into the name and the choices.
fn unknown<'a>(message: &'a str, opening: &str) -> Option<(&'a str, Vec<&'a str>)> {
    let rest = message.strip_prefix(opening)?;
    let (name, choices) = rest.rsplit_once("`, expected ").or_else(|| rest.rsplit_once('`'))?;
    Some((name, choices.split('`').skip(1).step_by(2).collect()))
}

pub(super) fn closest<'a>(written: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let written = written.to_lowercase();
    let scored = known.into_iter().map(|each| (strsim::normalized_damerau_levenshtein(&written, each), each));
    scored
        .filter(|(score, _)| *score >= MIN_LIKENESS)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, each)| each)
}

pub(super) fn unknown_key_fix(meant: Option<&str>, known: &[&str]) -> String {
    match meant {
        Some(meant) => format!("did you mean `{meant}`?"),
        None if known.is_empty() => "remove it".to_owned(),
        None => format!("remove it, or move it to its own table; the keys here are {}", known.join(", ")),
    }
}

/// A top-level name that no role owns.
pub(super) fn stray(name: &str, value: &DeValue<'_>, known: &[&str]) -> Problem {
    let tables = known.iter().map(|each| format!("[{each}]")).collect::<Vec<_>>().join(", ");
    let has_header = value.is_table() || value.get(0).is_some_and(|first| first.get_ref().is_table());
    match closest(name, known.iter().copied()) {
        _ if !has_header => {
            Problem::new(name, "key outside any table", format!("put it under one of {tables}"))
        }
        Some(meant) => Problem::new(name, "unknown table", format!("did you mean [{meant}]?")),
        None => Problem::new(name, "unknown table", format!("remove it; the tables are {tables}")),
    }
}

/// The cause and the fix for a value that its key cannot take.
pub(super) fn bad_value(message: &str, value: Option<&DeValue<'_>>) -> (String, String) {
    if let Some((written, choices)) = unknown(message, "unknown variant `") {
        let fix = match closest(written, choices.iter().copied()) {
            Some(meant) => format!("did you mean {meant:?}?"),
            None => format!("write one of \"{}\"", choices.join("\", \"")),
        };
        return (format!("{written:?} is not one of the choices"), fix);
    }
    let written = value.map_or_else(|| "the value".to_owned(), show);
    if let Some((_, expected)) =
        message.rsplit_once(", expected ").filter(|_| message.starts_with("invalid "))
    {
        let fix = match (expected, value) {
            ("a sequence", Some(DeValue::Table(_))) => {
                "write its header in double brackets: [[...]]".to_owned()
            }
            _ => format!("write {}", in_plain_words(expected)),
        };
        return (format!("{written} is not allowed here"), fix);
    }
    if let Some(kind) = message.strip_prefix("invalid ").and_then(|rest| rest.strip_suffix(" syntax")) {
        return (format!("{written} is not a valid {kind}"), format!("write {}", in_plain_words(kind)));
    }
    if message == "wanted string or table" {
        return (
            format!("{written} is not allowed here"),
            "write the name of a choice, in quotes".to_owned(),
        );
    }
    (message.to_owned(), format!("correct {written}"))
}

fn show(value: &DeValue<'_>) -> String {
    match value {
        DeValue::String(text) => format!("{text:?}"),
        DeValue::Integer(number) => number.to_string(),
        DeValue::Float(number) => number.to_string(),
        DeValue::Boolean(truth) => truth.to_string(),
        DeValue::Datetime(moment) => moment.to_string(),
        DeValue::Array(_) => "a list".to_owned(),
        DeValue::Table(_) => "a table".to_owned(),
    }
}

fn in_plain_words(expected: &str) -> &str {
    match expected {
        "u8" => "a whole number from 0 to 255, without quotes",
        "u16" => "a whole number from 0 to 65535, without quotes",
        "u32" => "a whole number from 0 to 4294967295, without quotes",
        "u64" | "usize" => "a whole number from 0 up, without quotes",
        "i8" | "i16" | "i32" | "i64" | "isize" => "a whole number, without quotes",
        "f32" | "f64" => "a number, without quotes",
        "a boolean" => "true or false, without quotes",
        "a string" | "path string" => "text in quotes",
        "a sequence" => "a list in square brackets",
        "IP address" => r#"an address alone, such as "192.0.2.1" or "2001:db8::1""#,
        "IPv4 address" => r#"an address alone, such as "192.0.2.1""#,
        "IPv6 address" => r#"an address alone, such as "2001:db8::1""#,
        "socket address" => r#"an address and a port, such as "192.0.2.1:80" or "[2001:db8::1]:80""#,
        "IPv4 socket address" => r#"an address and a port, such as "192.0.2.1:80""#,
        _ if expected == "a map" || expected.starts_with("struct ") => "a table, with a header in brackets",
        _ => expected,
    }
}

/// Text that is not TOML.
pub(super) fn syntax(text: &str, error: &toml::de::Error) -> Diagnostic {
    let line = error.span().map(|span| line_at(text, span.start));
    let written = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
    let (key, value) = written.split_once('=').unwrap_or_default();
    let message = error.message();
    let fix = if written.contains(['“', '”', '‘', '’']) {
        "replace the curly quotes with straight ones: \""
    } else if written.chars().any(|each| each.is_whitespace() && !each.is_ascii()) {
        "replace the non-breaking or other special space with a plain one"
    } else if message.contains("duplicate key") {
        "keep only one of the two"
    } else if message.contains("escape") {
        "double each backslash, or use single quotes"
    } else if value.trim_start().starts_with('[') || message.contains("array") {
        r#"write a list as ["a", "b"]"#
    } else if written.trim_start().starts_with('[') {
        "write a header as [table] or [[table.list]], on a line of its own"
    } else {
        r#"write key = "text", with quotes round all but numbers, true and false; start comments with #"#
    };
    Diagnostic { line, problem: Problem::new(key.trim(), format!("not valid TOML: {message}"), fix) }
}
