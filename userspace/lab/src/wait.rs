//! Waiting on conditions, and giving up on Ctrl-C.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::{Error, Result};

/// The default limit on any wait: long enough for a machine whose cores are all busy.
pub const PATIENCE: Duration = Duration::from_secs(60);

const FIRST_POLL: Duration = Duration::from_millis(1);
const SLOWEST_POLL: Duration = Duration::from_millis(50);

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Makes every wait in this process fail from now on, so that labs unwind. Safe in a signal handler.
pub fn interrupt() {
    INTERRUPTED.store(true, Ordering::Relaxed);
}

/// Polls until `holds` is true, for at most [`PATIENCE`]. `what` completes "waited in vain for".
pub fn wait_for(what: &str, mut holds: impl FnMut() -> bool) -> Result<()> {
    wait_up_to(PATIENCE, what, || Ok(holds().then_some(())))
}

/// Polls until `probe` gives a value or an error, for at most `limit`.
pub fn wait_up_to<T>(limit: Duration, what: &str, mut probe: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let start = Instant::now();
    let mut interval = FIRST_POLL;
    loop {
        let is_last_try = start.elapsed() >= limit;
        if let Some(value) = probe()? {
            return Ok(value);
        }
        if is_last_try {
            return Err(Error::Timeout { what: what.to_owned(), limit });
        }
        pause(interval)?;
        interval = SLOWEST_POLL.min(interval * 3 / 2);
    }
}

/// Sleeps, unless interrupted.
pub fn pause(duration: Duration) -> Result<()> {
    let start = Instant::now();
    while !INTERRUPTED.load(Ordering::Relaxed) {
        match duration.checked_sub(start.elapsed()) {
            Some(left) => sleep(left.min(SLOWEST_POLL)),
            None => return Ok(()),
        }
    }
    Err(Error::Interrupted)
}

/// Does `work` for all items at once. Waits for each, and gives the first error.
pub fn together<T: Sync>(items: &[T], work: impl Fn(&T) -> Result<()> + Sync) -> Result<()> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = items.iter().map(|item| scope.spawn(|| work(item))).collect();
        threads
            .into_iter()
            .try_for_each(|each| each.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
