//! What each command does about signals.

use std::ffi::c_int;
use std::io;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU8, Ordering};

use nix::sys::signal::{SigHandler, Signal, signal};
use tokio::signal::unix::SignalKind;
use tokio::sync::mpsc;

use crate::Event;

/// A shell reports death by a signal as this plus its number.
const SIGNAL_STATUS_BASE: u8 = 128;

static FAILURE_STATUS: AtomicU8 = AtomicU8::new(1);

/// Turns SIGTERM, SIGINT and SIGHUP into events for the daemon.
pub fn daemon_events() -> io::Result<mpsc::Receiver<Event>> {
    let (sender, receiver) = mpsc::channel(1);
    for (kind, event) in [
        (SignalKind::terminate(), Event::Stop),
        (SignalKind::interrupt(), Event::Stop),
        (SignalKind::hangup(), Event::Reload),
    ] {
        let (mut signals, sender) = (tokio::signal::unix::signal(kind)?, sender.clone());
        tokio::spawn(
            async move { while signals.recv().await.is_some() && sender.send(event).await.is_ok() {} },
        );
    }
    Ok(receiver)
}

/// Whether a signal has come since [`note_interrupts`].
pub fn is_interrupted() -> bool {
    FAILURE_STATUS.load(Ordering::Relaxed) >= SIGNAL_STATUS_BASE
}

/// Makes Ctrl-C and its like end a capture in good order, or unwind a lab in place of abandoning it.
pub fn note_interrupts() -> nix::Result<()> {
    extern "C" fn note(number: c_int) {
        FAILURE_STATUS.store(SIGNAL_STATUS_BASE + number as u8, Ordering::Relaxed);
        holdline_lab::interrupt();
    }
    for each in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        // SAFETY: the handler only stores to atomics.
        unsafe { signal(each, SigHandler::Handler(note)) }?;
    }
    Ok(())
}

/// Ends the process quietly when its reader has gone, as in `holdline flow list | head`.
pub fn end_on_closed_pipe() -> nix::Result<()> {
    // SAFETY: the default action runs none of our code.
    unsafe { signal(Signal::SIGPIPE, SigHandler::SigDfl) }.map(drop)
}

/// The exit status of a command that failed.
pub fn failure_status() -> ExitCode {
    FAILURE_STATUS.load(Ordering::Relaxed).into()
}

/// What a shell would report of a process that has ended.
#[cfg(feature = "tcp")]
pub fn shell_status(status: std::process::ExitStatus) -> i32 {
    use std::os::unix::process::ExitStatusExt;
    status.code().or(status.signal().map(|signal| i32::from(SIGNAL_STATUS_BASE) + signal)).unwrap_or(1)
}
