//! Failures, each with the kernel's reason and a remedy.

use std::io;

pub(crate) type Cause = Box<dyn std::error::Error + Send + Sync>;

/// How many lines of a verifier's log are shown. The reason is at the end.
const LOG_TAIL_LINES: usize = 6;

/// Something that could not be done to the kernel or to the files beside the pins.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action}: {reason}\n  fix: {remedy}")]
pub struct Error {
    action: String,
    reason: String,
    remedy: String,
    errno: Option<i32>,
}

impl Error {
    /// A failure that Holdline itself has found.
    pub fn new(action: impl Into<String>, reason: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { action: action.into(), reason: reason.into(), remedy: remedy.into(), errno: None }
    }

    /// A failure of the kernel's. `remedy` gives way to a better one where the error number tells.
    pub fn kernel(action: impl Into<String>, cause: impl Into<Cause>, remedy: &str) -> Self {
        let cause: Cause = cause.into();
        let chain =
            std::iter::successors(Some(&*cause as &(dyn std::error::Error + 'static)), |each| each.source());
        let mut reason = String::new();
        let mut errno = None;
        for each in chain {
            errno = errno.or(each.downcast_ref::<io::Error>().and_then(io::Error::raw_os_error));
            errno = errno.or(each.downcast_ref::<nix::Error>().map(|&error| error as i32));
            let text = shorten(&each.to_string());
            if !reason.contains(&text) {
                reason = if reason.is_empty() { text } else { format!("{reason}: {text}") };
            }
        }
        let remedy = match errno {
            Some(libc::EPERM) => "run holdline as root",
            Some(libc::ENOMEM) => "lower max_connections, or free some memory",
            _ => remedy,
        };
        Self { action: action.into(), reason, remedy: remedy.into(), errno }
    }

    pub(crate) fn errno(&self) -> Option<i32> {
        self.errno
    }

    pub(crate) fn with_remedy(self, remedy: String) -> Self {
        Self { remedy, ..self }
    }
}

fn shorten(text: &str) -> String {
    let lines: Vec<_> = text.lines().collect();
    match lines.split_first() {
        Some((first, rest)) if rest.len() > LOG_TAIL_LINES => {
            format!("{first}\n  ...\n  {}", rest[rest.len() - LOG_TAIL_LINES..].join("\n  "))
        }
        _ => text.to_owned(),
    }
}
