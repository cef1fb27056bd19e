//! The daemon's log, and the latest warnings for `holdline monitor`.

use std::collections::VecDeque;
use std::io::{self, Write, stderr};
use std::sync::{Mutex, PoisonError};

use serde_json::{Value, json};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt;
use tracing_subscriber::prelude::*;

use crate::Outcome;

const LEVEL_VARIABLE: &str = "HOLDLINE_LOG";
const FORMAT_VARIABLE: &str = "HOLDLINE_LOG_FORMAT";
const MAX_WARNINGS: usize = 1024;
const MAX_WARNING_BYTES: usize = 1024;

/// Each with its number.
static WARNINGS: Mutex<VecDeque<(u64, String)>> = Mutex::new(VecDeque::new());

/// Takes one line in each write.
struct Keeper;

impl Write for Keeper {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut warnings = WARNINGS.lock().unwrap_or_else(PoisonError::into_inner);
        let (number, text) = (
            warnings.back().map_or(1, |last| last.0 + 1),
            String::from_utf8_lossy(&line[..line.len().min(MAX_WARNING_BYTES)]),
        );
        warnings.push_back((number, text.trim().into()));
        if warnings.len() > MAX_WARNINGS {
            warnings.pop_front();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn warnings_after(seen: Option<u64>) -> Value {
    let warnings = WARNINGS.lock().unwrap_or_else(PoisonError::into_inner);
    json!(warnings.iter().filter(|(number, _)| Some(*number) > seen).collect::<Vec<_>>())
}

pub fn to_stderr() -> Outcome {
    let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
    let filter: Targets = variable(LEVEL_VARIABLE).as_deref().unwrap_or("info").parse().map_err(|error| {
        format!("{LEVEL_VARIABLE}: {error}; write a level, or a list such as info,holdline_gateway=debug")
    })?;
    // Reporting a failed write would itself panic once stderr is closed.
    let lines = fmt::layer().with_writer(stderr).log_internal_errors(false);
    let lines = match variable(FORMAT_VARIABLE).as_deref() {
        None | Some("text") => lines.boxed(),
        Some("json") => lines.json().flatten_event(true).boxed(),
        Some(other) => return Err(format!("{FORMAT_VARIABLE}: {other:?} is neither text nor json").into()),
    };
    let kept = fmt::layer()
        .without_time()
        .with_level(false)
        .with_target(false)
        .with_writer(|| Keeper)
        .with_filter(LevelFilter::WARN);
    Ok(tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(lines.with_filter(filter)).with(kept),
    )?)
}
