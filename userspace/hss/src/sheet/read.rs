//! Finds the header and the rows in a file, and everything that is wrong with them.

use std::collections::HashMap;

use csv::{ReaderBuilder, StringRecord};
use encoding_rs::Encoding;
use holdline_node::text::{self, TextError};

use super::formula;
use crate::subscriber::{Alias, Field, Form};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How many rows may come before the header.
const MAX_TITLE_ROWS: usize = 50;

/// A subscriber, and the line that it starts on.
pub struct Row {
    pub line: u64,
    pub form: Form,
}

/// A file that has a header.
#[derive(Default)]
pub struct Sheet {
    pub rows: Vec<Row>,
    /// By line. With any, the file must be refused.
    pub problems: Vec<(u64, String)>,
    /// Headings that name no field.
    pub ignored: Vec<String>,
}

/// The text of a file: UTF-8 or UTF-16, unless `encoding` names another.
pub fn decode(bytes: &[u8], encoding: Option<&str>) -> Result<String, String> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err("this is a workbook or an archive; save the sheet as CSV".into());
    }
    let decoded = match encoding {
        None => text::decode(bytes),
        Some(label) => {
            let unknown = || format!("the encoding {label:?} is unknown; try windows-1252 or shift_jis");
            let (text, _, damaged) = Encoding::for_label(label.as_bytes()).ok_or_else(unknown)?.decode(bytes);
            if damaged {
                return Err(format!("the text is not in the encoding {label}"));
            }
            text::decode(text.as_bytes())
        }
    };
    decoded.map_err(|error| match error {
        TextError::Encoding { line } => format!(
            "line {line} is not UTF-8 or UTF-16; save the file as \"CSV UTF-8\", or name its encoding, \
             as in --encoding windows-1252"
        ),
        other => other.to_string(),
    })
}

/// Reads text whose lines end in `\n`.
pub fn read(text: &str) -> Result<Sheet, String> {
    let (header, rest) = DELIMITERS.into_iter().find_map(|delimiter| find_header(text, delimiter)).ok_or(
        "there is no header row; the file needs one that names imsi and other columns, such as imsi,k,opc",
    )?;
    let fields: Vec<_> = header.iter().map(Field::from_heading).collect();
    let mut sheet = Sheet::default();
    for (column, (field, heading)) in fields.iter().zip(&header).enumerate() {
        match field {
            Some(field) if fields[..column].contains(&Some(*field)) => {
                return Err(format!("the header has two columns for {}", field.heading()));
            }
            None if !heading.is_empty() => sheet.ignored.push(heading.to_owned()),
            _ => {}
        }
    }
    let mut first_uses = HashMap::new();
    for (line, record) in rest {
        // Files that were joined repeat their header.
        if record.iter().all(str::is_empty) || record == header {
            continue;
        }
        match to_form(&header, &fields, &record).and_then(|form| check(form, line, &mut first_uses)) {
            Ok(form) => sheet.rows.push(Row { line, form }),
            Err(problem) => sheet.problems.push((line, problem)),
        }
    }
    Ok(sheet)
}

fn find_header(
    text: &str,
    delimiter: u8,
) -> Option<(StringRecord, impl Iterator<Item = (u64, StringRecord)>)> {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true);
    // Reading text from memory, with rows of any length, cannot fail.
    let mut records = builder.from_reader(text.as_bytes()).into_records().flatten().map(|record| {
        let (line, offset) = record.position().map_or((0, 0), |start| (start.line(), start.byte() as usize));
        // The reader counts a record from the end of the previous one.
        let blank_lines = text.as_bytes()[offset..].iter().take_while(|byte| **byte == b'\n').count();
        (line + blank_lines as u64, record.iter().map(trim).collect::<StringRecord>())
    });
    let is_header = |record: &StringRecord| {
        let fields: Vec<_> = record.iter().filter_map(Field::from_heading).collect();
        fields.contains(&Field::Imsi) && fields.len() > 1
    };
    let header = records.by_ref().take(MAX_TITLE_ROWS + 1).map(|(_, record)| record).find(is_header)?;
    Some((header, records))
}

/// Keeps line breaks, by which a quote that was never closed shows.
fn trim(cell: &str) -> &str {
    cell.trim_matches(|each: char| {
        each != '\n' && each.is_whitespace() || matches!(each, '\u{feff}' | '\u{200b}')
    })
}

fn to_form(header: &StringRecord, fields: &[Option<Field>], record: &StringRecord) -> Result<Form, String> {
    if record.iter().skip(header.len()).any(|cell| !cell.is_empty()) {
        return Err(
            "the row has more cells than the header; put quotes around text that has a separator".into()
        );
    }
    // Such a cell has swallowed the rows below it.
    let holds_rows = |cell: &str| cell.lines().skip(1).any(has_imsi_and_separator);
    if record.iter().any(holds_rows) {
        return Err("a quote opens here and is not closed before the next subscriber".into());
    }
    let cells = fields.iter().zip(record).filter_map(|(field, cell)| Some(((*field)?, cell)));
    Ok(Form(cells.map(|(field, cell)| (field, plain_text(field, cell))).collect()))
}

fn has_imsi_and_separator(line: &str) -> bool {
    line.bytes().any(|byte| DELIMITERS.contains(&byte))
        && line.split(|each: char| !each.is_ascii_digit()).any(|digits| digits.len() >= 14)
}

/// Undoes the ways of marking a cell as text: `'001` and `="001"`.
fn plain_text(field: Field, cell: &str) -> String {
    let quoted = cell.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"'));
    match (field, quoted) {
        (_, Some(text)) if !text.contains('"') => text.to_owned(),
        (Field::Name | Field::Impi | Field::Impu, _) => formula::unguard(cell),
        _ => cell.trim_start_matches('\'').trim_matches('"').to_owned(),
    }
}

fn check(form: Form, line: u64, first_uses: &mut HashMap<Alias, u64>) -> Result<Form, String> {
    let profile = form.parse()?.profile;
    for alias in
        [Alias { field: Field::Imsi, value: profile.imsi.clone() }].into_iter().chain(profile.aliases())
    {
        let first = *first_uses.entry(alias.clone()).or_insert(line);
        if first != line {
            let was_rounded = alias.field == Field::Imsi && alias.value.ends_with("00000");
            let cause = if was_rounded { ", as when a spreadsheet rounds long numbers" } else { "" };
            return Err(format!("{} {} is also in row {first}{cause}", alias.field.heading(), alias.value));
        }
    }
    Ok(form)
}
