//! Passes the programs' log lines to the daemon's log.

use aya_log::EbpfLogger;
use holdline_router::Reason;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::object::KERNEL_REMEDY;
use crate::{Error, Object};

struct ToTracing;

impl log::Log for ToTracing {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        let line = record.args().to_string();
        tracing::warn!("{}", in_words(&line).unwrap_or(line));
    }

    fn flush(&self) {}
}

/// Replaces the number that ends an eviction's line with what it means.
fn in_words(line: &str) -> Option<String> {
    let (eviction, number) = line.rsplit_once(": cause ")?;
    let words = match Reason::ALL.get(number.parse::<usize>().ok()?)? {
        Reason::EvictedSilent => "it is silent",
        Reason::EvictedStalled => "no progress",
        Reason::EvictedFin => "it alone closed",
        Reason::EvictedDiffered => "its output differs from the lead's",
        Reason::EvictedShort => "it wrote less than the lead",
        Reason::EvictedHandshake => "no SYN-ACK",
        other => other.name(),
    };
    Some(format!("{eviction}: {words}"))
}

impl Object {
    /// A task that relays log lines for as long as it runs. Call this after the programs are loaded.
    pub fn relay_log(&mut self) -> Result<impl Future<Output = ()> + use<>, Error> {
        const ACTION: &str = "read the programs' log";
        let logger = EbpfLogger::init_with_logger(&mut self.ebpf, ToTracing);
        let logger = logger.map_err(|error| Error::kernel(ACTION, error, KERNEL_REMEDY))?;
        // SAFETY: the logger owns its ring buffer's descriptor, and keeps the same one until it is dropped.
        let logger = unsafe { AsyncFd::register_with_interest(logger, Interest::READABLE) };
        let mut logger =
            logger.map_err(|error| Error::kernel(ACTION, std::io::Error::from(error), KERNEL_REMEDY))?;
        Ok(async move {
            while let Ok(mut ready) = logger.readable_mut().await {
                ready.get_inner_mut().flush();
                ready.clear_ready();
            }
        })
    }
}
