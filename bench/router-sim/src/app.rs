//! The client and the deterministic server. Every byte is a function of its position.

use smoltcp::socket::tcp::{RecvError, Socket};

use crate::plan::Plan;

/// The byte at `offset` of the stream that the client sends, or else of the one that it receives.
pub fn byte(to_server: bool, offset: usize) -> u8 {
    ((2 * offset as u64 + u64::from(to_server)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8
}

#[derive(Debug)]
pub struct App {
    pub is_server: bool,
    /// Having read this much, it may write that much.
    steps: Vec<(usize, usize)>,
    expected: usize,
    closes_first: bool,
    /// Where it is yet to stop reading, and for how long.
    pause: Option<(usize, u64)>,
    pub resumes_at: u64,
    read: usize,
    written: usize,
    pub saw_end: bool,
    closed: bool,
}

impl App {
    pub fn new(plan: &Plan, is_server: bool) -> Self {
        let (mut requested, mut replied, mut steps) = (0, 0, Vec::new());
        for &(request, reply) in &plan.rounds {
            requested += request;
            let awaited = if plan.pipelined { 0 } else { replied };
            replied += reply;
            steps.push(if is_server { (requested, replied) } else { (awaited, requested) });
        }
        let expected = if is_server { requested } else { replied };
        let closes_first = is_server == plan.server_closes;
        let pause = plan.pause.filter(|_| is_server);
        Self {
            is_server,
            steps,
            expected,
            closes_first,
            pause,
            resumes_at: 0,
            read: 0,
            written: 0,
            saw_end: false,
            closed: false,
        }
    }

    /// Whether it has read the whole stream and its end, and has closed.
    pub fn is_done(&self) -> bool {
        self.saw_end && self.closed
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
        let allowed = self
            .steps
            .iter()
            .take_while(|&&(read, _)| read <= self.read)
            .last()
            .map_or(0, |&(_, write)| write);
        while self.written < allowed && socket.can_send() {
            let fill = |room: &mut [u8]| {
                let count = room.len().min(allowed - self.written);
                room[..count]
                    .iter_mut()
                    .zip(self.written..)
                    .for_each(|(slot, at)| *slot = byte(!self.is_server, at));
                (count, count)
            };
            self.written += socket.send(fill).map_err(|error| error.to_string())?;
        }
        let has_written_all =
            self.steps.last().is_some_and(|&(read, write)| read <= self.read && write == self.written);
        if !self.closed && has_written_all && (self.closes_first || self.saw_end) && socket.may_send() {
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
                let is_right =
                    data.iter().zip(self.read..).all(|(&found, at)| found == byte(self.is_server, at));
                (data.len(), (data.len(), is_right))
            };
            match socket.recv(check) {
                Ok((0, _)) | Err(RecvError::InvalidState) => return Ok(()),
                Ok((count, true)) if self.read + count <= self.expected => self.read += count,
                Ok(_) => return Err(format!("read wrong bytes after {}", self.read)),
                Err(RecvError::Finished) if self.read == self.expected => {
                    self.saw_end = true;
                    return Ok(());
                }
                Err(RecvError::Finished) => {
                    return Err(format!("the stream ended after {} of {} bytes", self.read, self.expected));
                }
            }
        }
    }
}
