//! Aligned tables for listings.

/// Lays out rows under their headings, two spaces between columns, each line ending in a newline.
///
/// Control characters are escaped, so that a value cannot break a row or drive the terminal.
///
/// ```
/// let text = holdline_node::table::render(&["REPLICA", "STATE"], [["10.2.0.10", "up"]]);
/// assert_eq!(text, "REPLICA    STATE\n10.2.0.10  up\n");
/// ```
pub fn render<Row>(headings: &[&str], rows: impl IntoIterator<Item = Row>) -> String
where
    Row: IntoIterator<Item: ToString>,
{
    let mut lines: Vec<Vec<String>> = vec![headings.iter().map(|heading| printable(heading)).collect()];
    lines.extend(
        rows.into_iter().map(|row| row.into_iter().map(|cell| printable(&cell.to_string())).collect()),
    );

    let mut widths = vec![0; lines.iter().map(Vec::len).max().unwrap_or(0)];
    for line in &lines {
        for (width, cell) in widths.iter_mut().zip(line) {
            *width = cell.chars().count().max(*width);
        }
    }
    let mut text = String::new();
    for line in &lines {
        let mut padded = String::new();
        for (cell, width) in line.iter().zip(&widths) {
            padded.push_str(cell);
            padded.push_str(&" ".repeat(width - cell.chars().count() + 2));
        }
        text.push_str(padded.trim_end());
        text.push('\n');
    }
    text
}

fn printable(cell: &str) -> String {
    let mut text = String::with_capacity(cell.len());
    for character in cell.chars() {
        if character.is_control() {
            text.extend(character.escape_default());
        } else {
            text.push(character);
        }
    }
    text
}
