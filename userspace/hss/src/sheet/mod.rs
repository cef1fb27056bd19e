//! Subscribers as CSV, in the forms that spreadsheets save.

mod formula;
mod read;
#[cfg(test)]
mod tests;

use std::io::{self, Write};

pub use read::{Row, decode, read};

use crate::subscriber::{Field, Form};

/// Writes a header and then rows, in UTF-8 with commas.
pub struct Writer<W: Write> {
    csv: csv::Writer<W>,
    fields: Vec<Field>,
}

impl<W: Write> Writer<W> {
    pub fn new(out: W, with_keys: bool) -> io::Result<Self> {
        let is_written = |field: &Field| *field != Field::Op && (with_keys || !field.is_secret());
        let fields: Vec<_> = Field::all().filter(is_written).collect();
        let mut csv = csv::Writer::from_writer(out);
        csv.write_record(fields.iter().map(|field| field.heading())).map_err(io_error)?;
        Ok(Self { csv, fields })
    }

    pub fn write(&mut self, form: &Form) -> io::Result<()> {
        let cells = self.fields.iter().map(|field| formula::guard(form.get(*field)));
        self.csv.write_record(cells).map_err(io_error)
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.csv.flush()
    }
}

/// Keeps the kind, by which a closed pipe is recognised.
fn io_error(error: csv::Error) -> io::Error {
    match error.kind() {
        csv::ErrorKind::Io(cause) => io::Error::new(cause.kind(), error),
        _ => error.into(),
    }
}
