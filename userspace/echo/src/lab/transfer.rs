//! A download from the host `internet` to the host `phone`, which checks every byte.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use holdline_lab::{Lab, PATIENCE};
use holdline_node::RoleError;
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};

use super::INTERNET;

/// One for each [`PAUSE`] makes about 25 Mbit/s.
const BLOCK_BYTES: usize = 16 << 10;
const PAUSE: Duration = Duration::from_millis(5);

pub struct Transfer {
    received: Arc<AtomicU64>,
    is_over: Arc<AtomicBool>,
    sender: JoinHandle<io::Result<u64>>,
    receiver: JoinHandle<io::Result<Duration>>,
}

fn blocks() -> impl Iterator<Item = Vec<u8>> {
    let mut dice = SmallRng::seed_from_u64(0);
    std::iter::repeat_with(move || {
        let mut block = vec![0; BLOCK_BYTES];
        dice.fill_bytes(&mut block);
        block
    })
}

fn send(mut stream: TcpStream, is_over: &AtomicBool) -> io::Result<u64> {
    stream.set_write_timeout(Some(PATIENCE))?;
    blocks().take_while(|_| !is_over.load(Relaxed)).try_fold(0, |sent, block| {
        stream.write_all(&block)?;
        thread::sleep(PAUSE);
        Ok(sent + BLOCK_BYTES as u64)
    })
}

/// Gives the longest wait for a block.
fn receive(mut stream: TcpStream, received: &AtomicU64) -> io::Result<Duration> {
    stream.set_read_timeout(Some(PATIENCE))?;
    let (mut block, mut longest) = (vec![0; BLOCK_BYTES], Duration::ZERO);
    for expected in blocks() {
        let began = Instant::now();
        match stream.read_exact(&mut block) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break,
            read => read?,
        }
        if block != expected {
            return Err(io::Error::other("the phone received wrong bytes"));
        }
        longest = longest.max(began.elapsed());
        received.fetch_add(BLOCK_BYTES as u64, Relaxed);
    }
    Ok(longest)
}

impl Transfer {
    pub fn start(lab: &Lab) -> Result<Self, RoleError> {
        let server = lab.network("outside")?.v4(INTERNET);
        let listener = lab.enter("internet", || TcpListener::bind((server, 0)))??;
        let address = listener.local_addr()?;
        let (near, (far, _)) =
            (lab.enter("phone", || TcpStream::connect_timeout(&address, PATIENCE))??, listener.accept()?);
        let (received, is_over) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicBool::new(false)));
        let (count, stop) = (received.clone(), is_over.clone());
        let (sender, receiver) =
            (thread::spawn(move || send(far, &stop)), thread::spawn(move || receive(near, &count)));
        Ok(Self { received, is_over, sender, receiver })
    }

    pub fn megabytes(&self) -> f64 {
        self.received.load(Relaxed) as f64 / 1e6
    }

    /// Gives the megabytes, all of which have arrived intact, and the longest pause.
    pub fn finish(self) -> Result<(f64, Duration), RoleError> {
        self.is_over.store(true, Relaxed);
        let sent = self.sender.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        let longest = self.receiver.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        match self.received.load(Relaxed) {
            received if received == sent => Ok((sent as f64 / 1e6, longest)),
            received => Err(format!("the phone received {received} of {sent} bytes").into()),
        }
    }
}
