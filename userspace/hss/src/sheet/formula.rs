//! Keeps exported text from running as a formula, in a way that import undoes.
//!
//! A spreadsheet set to split at semicolons starts a cell after each, so each part is guarded.

/// Looks past apostrophes, so that text which has its own keeps them on the way back.
fn needs_guard(part: &str) -> bool {
    let is_ignored = |each: char| each.is_whitespace() || matches!(each, '\'' | '"');
    part.trim_start_matches(is_ignored).starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}

fn map_parts(text: &str, change: impl Fn(&str) -> String) -> String {
    text.split(';').map(change).collect::<Vec<_>>().join(";")
}

pub fn guard(text: &str) -> String {
    map_parts(text, |part| if needs_guard(part) { format!("'{part}") } else { part.to_owned() })
}

pub fn unguard(text: &str) -> String {
    map_parts(text, |part| {
        part.strip_prefix('\'').filter(|rest| needs_guard(rest)).unwrap_or(part).to_owned()
    })
}
