//! The application and the peer that the simulation runs, and what the peer checks.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use holdline_sctp::{AssociationId, CloseReason, Config, Endpoint, Event, Message, Packet, Time};
use serde::{Deserialize, Serialize};

use super::world::{PEER, SERVICE};
use super::{Bug, is_planted};
use crate::{Application, Context};

const STREAMS: u16 = 4;
/// Carries what the application sends unasked.
const PUSH_STREAM: u16 = STREAMS;
const PUSH_INTERVAL: Duration = Duration::from_millis(7);

/// Stamps each message that it sends with a count, which exposes any step that ran twice or was forgotten.
#[derive(Default, Serialize, Deserialize)]
pub struct Stamper {
    stamps: u32,
    push: Option<(Time, AssociationId)>,
    pub inputs: Vec<u32>,
}

impl Stamper {
    fn send(&mut self, context: &mut Context<'_, u32>, id: AssociationId, mut message: Message) {
        let noise = if is_planted(Bug::Nondeterminism) { rand::random() } else { 0 };
        message.payload.extend(self.stamps.to_be_bytes());
        message.ppid ^= noise;
        if context.send(id, message).is_ok() {
            context.emit(self.stamps);
            self.stamps += 1;
        }
    }
}

impl Application for Stamper {
    const VERSION: u32 = 1;
    type Input = u32;
    type Output = u32;

    fn on_event(&mut self, context: &mut Context<'_, u32>, event: Event) {
        match event {
            Event::Connected(id, _) => self.push = Some((context.now() + PUSH_INTERVAL, id)),
            Event::Message(id, message) => self.send(context, id, message),
            Event::Writable(_) => {}
            Event::Closed(..) => self.push = None,
        }
    }

    fn on_input(&mut self, _context: &mut Context<'_, u32>, input: u32) {
        self.inputs.push(input);
    }

    fn deadline(&self) -> Option<Time> {
        self.push.map(|(time, _)| time)
    }

    fn on_deadline(&mut self, context: &mut Context<'_, u32>) {
        if let Some((_, id)) = self.push {
            self.push = Some((context.now() + PUSH_INTERVAL, id));
            let payload = context.now().as_nanos().to_be_bytes().to_vec();
            self.send(context, id, Message { stream: PUSH_STREAM, ppid: 18, payload });
        }
    }
}

fn request(number: u32) -> Message {
    // Every fifth needs several packets.
    let length = if number % 5 == 4 { 3000 } else { 20 };
    let payload = number.to_be_bytes().into_iter().cycle().take(length).collect();
    Message { stream: number as u16 % STREAMS, ppid: 18, payload }
}

/// Connects, sends numbered requests, and shuts down once all are answered.
pub struct Peer {
    pub endpoint: Endpoint,
    id: AssociationId,
    requests: u32,
    sent: u32,
    next_request: Option<Time>,
    answered: [u32; STREAMS as usize],
    pub stamps: BTreeSet<u32>,
    chunks: HashMap<[u8; 4], Vec<u8>>,
    abort_cause: String,
    pub closed: Option<CloseReason>,
}

impl Peer {
    pub fn new(requests: u32, secret: [u8; 32], now: Time) -> Self {
        let mut endpoint = Endpoint::new(PEER, Config::default(), secret).unwrap();
        endpoint.advance(now);
        let id = endpoint.connect(PEER.ip(), SERVICE).unwrap();
        Self {
            endpoint,
            id,
            requests,
            sent: 0,
            next_request: None,
            answered: Default::default(),
            stamps: BTreeSet::new(),
            chunks: HashMap::new(),
            abort_cause: String::new(),
            closed: None,
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.endpoint.deadline().into_iter().chain(self.next_request).min()
    }

    /// SCTP would discard a second chunk under one TSN as a duplicate, and so lose it silently.
    pub fn check_tsns(&mut self, packet: &Packet) -> Result<(), String> {
        let mut rest = &packet.bytes[12..];
        while let [kind, _, high, low, ..] = *rest {
            let length = usize::from(u16::from_be_bytes([high, low]));
            if kind == 6 {
                self.abort_cause =
                    String::from_utf8_lossy(rest.get(8..length).unwrap_or_default()).into_owned();
            } else if kind == 0 {
                let (tsn, content) = rest[4..length].split_first_chunk().unwrap();
                if self.chunks.entry(*tsn).or_insert_with(|| content.to_vec()) != content {
                    return Err("two different chunks were sent under one TSN".into());
                }
            }
            rest = &rest[length.next_multiple_of(4)..];
        }
        Ok(())
    }

    pub fn run(&mut self, now: Time) -> Result<(), String> {
        self.endpoint.advance(now);
        if self.next_request.is_some_and(|time| time <= now) {
            self.endpoint.send(self.id, request(self.sent)).map_err(|error| error.to_string())?;
            self.sent += 1;
            self.next_request = (self.sent < self.requests).then_some(now + Duration::from_millis(2));
        }
        while let Some(event) = self.endpoint.poll_event() {
            match event {
                Event::Connected(..) => self.next_request = Some(now),
                Event::Message(_, message) => self.check(message)?,
                Event::Writable(_) => {}
                Event::Closed(_, CloseReason::Shutdown) => self.finish()?,
                Event::Closed(_, reason) => {
                    self.closed = Some(reason);
                    return Err(format!("the association ended at {now:?}: {reason} {:?}", self.abort_cause));
                }
            }
        }
        Ok(())
    }

    fn check(&mut self, mut message: Message) -> Result<(), String> {
        let stamp = message.payload.split_off(message.payload.len() - 4);
        if !self.stamps.insert(u32::from_be_bytes(stamp.try_into().unwrap())) {
            return Err("a stamp was used twice".into());
        }
        if let Some(answered) = self.answered.get_mut(usize::from(message.stream)) {
            let expected = request(*answered * u32::from(STREAMS) + u32::from(message.stream));
            if message.payload != expected.payload {
                return Err(format!("stream {} lost, doubled or reordered a message", message.stream));
            }
            *answered += 1;
            if self.answered.iter().sum::<u32>() == self.requests {
                self.endpoint.shutdown(self.id);
            }
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<(), String> {
        self.closed = Some(CloseReason::Shutdown);
        let whole = self.answered.iter().sum::<u32>() == self.requests
            && self.stamps.iter().copied().eq(0..self.stamps.len() as u32);
        if whole { Ok(()) } else { Err("a message was lost".into()) }
    }
}
