//! An endless download from the test's own server, checked in the background.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use holdline_lab::wait_for;

use crate::rig::{Rig, SERVICE};

const PIECE: u64 = 1 << 16;
const BUFFER: usize = 1 << 19;

/// Several times what the client's buffer holds, so most were sent after the count began.
const PIECES_OF_PROGRESS: u64 = 64;

pub struct Download {
    pub port: u16,
    pieces: Arc<AtomicU64>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Download {
    pub fn start(rig: &Rig) -> Self {
        let mut client = rig.connect_to(SERVICE, |socket| socket.set_recv_buffer_size(BUFFER).unwrap());
        let (pieces, stop) = (Arc::<AtomicU64>::default(), Arc::<AtomicBool>::default());
        let (count, stopping, port) = (pieces.clone(), stop.clone(), client.port());
        client.ask(0, 1 << 50);
        let thread = thread::spawn(move || {
            while !stopping.load(SeqCst) && client.hear_unless_reset(PIECE) {
                count.fetch_add(1, SeqCst);
                thread::sleep(Duration::from_micros(500));
            }
        });
        let mut download = Self { port, pieces, stop, thread: Some(thread) };
        assert!(download.goes_on());
        download
    }

    /// Whether more right bytes come, or else a reset. It panics on anything else.
    #[must_use]
    pub fn goes_on(&mut self) -> bool {
        let goal = self.pieces.load(SeqCst) + PIECES_OF_PROGRESS;
        let has_ended = || self.thread.as_ref().is_none_or(JoinHandle::is_finished);
        wait_for("more bytes or a reset", || has_ended() || self.pieces.load(SeqCst) >= goal).unwrap();
        if let Some(thread) = self.thread.take_if(|thread| thread.is_finished()) {
            thread.join().unwrap();
        }
        self.thread.is_some()
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
    }
}
