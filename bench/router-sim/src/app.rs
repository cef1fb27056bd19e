//! The client and the servers. Each writes its own stream, and must read one of its peers', whole.

use std::rc::Rc;

use smoltcp::socket::tcp::{RecvError, Socket};

use crate::plan::{Plan, Replicas};
use crate::streams::Stream;

#[derive(Debug)]
pub struct App {
    pub own: Rc<Stream>,
    /// The peers' streams that begin with all that it has read.
    sources: Vec<Rc<Stream>>,
    is_server: bool,
    is_pipelined: bool,
    closes_first: bool,
    /// It closes second only once all is acknowledged, since smoltcp ignores a window that opens in LAST-ACK.
    lingers: bool,
    /// Where it is yet to stop reading, and for how long.
    pause: Option<(usize, u64)>,
    pub resumes_at: u64,
    read: usize,
    written: usize,
    pub saw_end: bool,
    /// The stream ended before any source does.
    pub is_cut_short: bool,
    closed: bool,
}

impl App {
    pub fn new(plan: &Plan, is_server: bool, own: Rc<Stream>, sources: Vec<Rc<Stream>>) -> Self {
        Self {
            own,
            sources,
            is_server,
            is_pipelined: plan.pipelined,
            closes_first: is_server == plan.server_closes,
            lingers: is_server && plan.kind != Replicas::Uncompared,
            pause: plan.pause.filter(|_| is_server),
            resumes_at: 0,
            read: 0,
            written: 0,
            saw_end: false,
            is_cut_short: false,
            closed: false,
        }
    }

    /// Whether it has read the whole stream and its end, and has closed.
    pub fn is_done(&self) -> bool {
        self.saw_end && self.closed
    }

    /// Whether all that is left is a close which it has put off.
    pub fn is_lingering(&self) -> bool {
        self.lingers && self.saw_end && !self.closed && self.written == self.own.bytes.len()
    }

    /// How many rounds it may write: a server one for each request, and a client one more than it has replies.
    fn rounds_due(&self) -> usize {
        let heard = |source: &Rc<Stream>| source.ends.iter().filter(|&&end| end <= self.read).count();
        let heard = self.sources.iter().map(heard).max().unwrap_or(0);
        let all = self.own.ends.len();
        match (self.is_server, self.is_pipelined) {
            (true, _) => heard,
            (false, true) => all,
            (false, false) => all.min(heard + 1),
        }
    }

    /// Reads, writes and closes as far as it can, and says whether it did anything.
    pub fn act(&mut self, now: u64, socket: &mut Socket<'_>) -> Result<bool, String> {
        let before = (self.read, self.written, self.saw_end, self.closed);
        if now >= self.resumes_at {
            self.read_all(socket)?;
        }
        if let Some((_, duration)) =
            self.pause.take_if(|&mut (offset, _)| offset == self.read && socket.can_recv())
        {
            self.resumes_at = now + duration;
        }
        let rounds = self.rounds_due();
        let allowed = rounds.checked_sub(1).map_or(0, |round| self.own.ends[round]);
        while self.written < allowed && socket.can_send() {
            let unwritten = &self.own.bytes[self.written..allowed];
            self.written += socket.send_slice(unwritten).map_err(|error| error.to_string())?;
        }
        let has_written_all = rounds == self.own.ends.len() && self.written == self.own.bytes.len();
        let is_ready = !self.lingers || !self.saw_end || socket.send_queue() == 0;
        if !self.closed
            && has_written_all
            && is_ready
            && (self.closes_first || self.saw_end)
            && socket.may_send()
        {
            socket.close();
            self.closed = true;
        }
        Ok(before != (self.read, self.written, self.saw_end, self.closed))
    }

    fn read_all(&mut self, socket: &mut Socket<'_>) -> Result<(), String> {
        loop {
            let check = |data: &mut [u8]| {
                let data =
                    &data[..self.pause.map_or(data.len(), |(offset, _)| data.len().min(offset - self.read))];
                self.sources.retain(|source| source.has(self.read, data));
                (data.len(), data.len())
            };
            match socket.recv(check) {
                Ok(0) | Err(RecvError::InvalidState) => return Ok(()),
                Ok(_) if self.sources.is_empty() => {
                    return Err(format!("read wrong bytes after {}", self.read));
                }
                Ok(count) => self.read += count,
                Err(RecvError::Finished) => {
                    self.is_cut_short = self.sources.iter().all(|source| source.bytes.len() != self.read);
                    self.saw_end = !self.is_cut_short;
                    if self.is_cut_short && self.is_server {
                        return Err(format!("the stream ended after {} bytes", self.read));
                    }
                    return Ok(());
                }
            }
        }
    }
}
