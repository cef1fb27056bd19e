//! Two endpoints on a lossy wire.

use std::collections::VecDeque;
use std::time::Duration;

use holdline_sctp::{AssociationId, CloseReason, Config, Endpoint, Event, Message, Packet, SendError};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const ID: AssociationId = AssociationId(1);

struct Wire {
    ends: [Endpoint; 2],
    events: [Vec<Event>; 2],
    in_flight: VecDeque<(usize, Packet)>,
    rng: StdRng,
    loss: f64,
    /// Every packet sent, to compare runs.
    transcript: blake3::Hasher,
}

impl Wire {
    fn new(seed: u64, loss: f64) -> Self {
        let config =
            Config { receive_window_bytes: 100_000, send_buffer_bytes: 100_000, ..Config::default() };
        let ends = [1, 2].map(|host| {
            let mut end =
                Endpoint::new(format!("[2001:db8::{host}]:9").parse().unwrap(), config, [host; 32]).unwrap();
            end.set_copyable();
            end
        });
        let (rng, transcript) = (StdRng::seed_from_u64(seed), blake3::Hasher::new());
        Self { ends, events: Default::default(), in_flight: VecDeque::new(), rng, loss, transcript }
    }

    fn dial(&mut self, from: usize) {
        let (local, remote) = (self.ends[from].local(), self.ends[1 - from].local());
        assert_eq!(self.ends[from].connect(local.ip(), remote), Ok(ID));
    }

    fn connected(seed: u64, loss: f64) -> Self {
        let mut wire = Self::new(seed, loss);
        wire.ends[1].set_listening(true);
        wire.dial(0);
        while wire.events.iter().any(Vec::is_empty) {
            wire.step();
        }
        wire.events = Default::default();
        wire
    }

    /// Delivers one packet, or else waits for a timer.
    fn step(&mut self) {
        self.drain();
        let timer = self.ends.iter().filter_map(Endpoint::deadline).min().unwrap_or_default();
        let now =
            if self.in_flight.is_empty() { timer } else { self.ends[0].now() + Duration::from_micros(50) };
        assert!(now < Duration::from_secs(600), "stalled");
        self.ends.iter_mut().for_each(|end| end.advance(now));
        if let Some((to, packet)) = self.in_flight.pop_front() {
            self.ends[to].handle_packet(&packet);
        }
        self.drain();
    }

    fn drain(&mut self) {
        for (index, end) in self.ends.iter_mut().enumerate() {
            self.events[index].extend(std::iter::from_fn(|| end.poll_event()));
            while let Some(packet) = end.poll_transmit() {
                self.transcript.update(&packet.bytes);
                if !self.rng.random_bool(self.loss) {
                    self.in_flight.push_back((1 - index, packet));
                }
            }
        }
    }

    fn is_closed(&self, end: usize) -> bool {
        matches!(self.events[end].last(), Some(Event::Closed(..)))
    }

    fn received(&self, end: usize) -> Vec<Message> {
        let messages = self.events[end].iter().filter_map(|event| match event {
            Event::Message(_, message) => Some(message.clone()),
            _ => None,
        });
        by_stream(messages.collect())
    }
}

fn by_stream(mut messages: Vec<Message>) -> Vec<Message> {
    messages.sort_by_key(|message| message.stream);
    messages
}

fn messages(count: usize) -> Vec<Message> {
    let message = |number: usize| Message {
        stream: (number * 7 % 5) as u16,
        ppid: number as u32,
        payload: vec![number as u8; [1, 90, 1500, 40, 9000][number % 11 % 5]],
    };
    (0..count).map(message).collect()
}

/// Sends as fast as the buffer allows and shuts down at once. Every `copy_every` steps, both endpoints are
/// replaced by their copies.
fn bulk(seed: u64, loss: f64, copy_every: Option<u32>) -> blake3::Hash {
    let mut wire = Wire::connected(seed, loss);
    let mut unsent = VecDeque::from(messages(400));
    for step in 1_u32.. {
        while let Some(message) = unsent.pop_front() {
            if let Err(SendError::Full(message)) = wire.ends[0].send(ID, message) {
                unsent.push_front(message);
                break;
            }
        }
        if unsent.is_empty() {
            wire.ends[0].shutdown(ID);
        }
        wire.step();
        if copy_every.is_some_and(|every| step.is_multiple_of(every)) {
            wire.ends = postcard::from_bytes(&postcard::to_stdvec(&wire.ends).unwrap()).unwrap();
        }
        if wire.is_closed(0) && wire.is_closed(1) {
            break;
        }
    }
    assert!(wire.received(1) == by_stream(messages(400)), "seed {seed}: the messages differ");
    assert_eq!(wire.events[0].last(), Some(&Event::Closed(ID, CloseReason::Shutdown)));
    wire.transcript.finalize()
}

#[test]
fn everything_queued_arrives_before_a_shutdown_and_copies_send_the_same_bytes() {
    for (seed, loss) in [(0, 0.0), (1, 0.02), (2, 0.02), (3, 0.1)] {
        assert_eq!(bulk(seed, loss, None), bulk(seed, loss, Some(37)), "seed {seed}");
    }
}

#[test]
fn a_reader_that_pauses_holds_the_sender_back_and_loses_nothing() {
    let mut wire = Wire::connected(0, 0.0);
    wire.ends[1].set_reading(ID, false);
    let mut sent = Vec::new();
    for message in messages(1000) {
        if wire.ends[0].send(ID, message.clone()).is_err() {
            break;
        }
        sent.push(message);
        while {
            wire.step();
            !wire.in_flight.is_empty()
        } {}
    }
    assert!(sent.len() < 120 && wire.events[1].is_empty());

    wire.ends[1].set_reading(ID, true);
    while wire.events[1].len() < sent.len() {
        wire.step();
    }
    assert!(wire.received(1) == by_stream(sent));
    assert_eq!(wire.events[0], [Event::Writable(ID)]);
}

#[test]
fn connecting_from_both_sides_at_once_makes_one_association() {
    for seed in 0..40 {
        let mut wire = Wire::new(seed, 0.1);
        (0..2).for_each(|end| wire.dial(end));
        while wire.events.iter().any(Vec::is_empty) {
            wire.step();
        }
        wire.ends[0].send(ID, messages(1).remove(0)).unwrap();
        while wire.events[1].len() < 2 {
            wire.step();
        }
        assert_eq!(wire.received(1), messages(1), "seed {seed}");
    }
}

#[test]
fn a_handshake_that_fails_says_why() {
    for (loss, reason) in [(0.0, CloseReason::Refused), (1.0, CloseReason::TimedOut)] {
        let mut wire = Wire::new(0, loss);
        wire.dial(0);
        while !wire.is_closed(0) {
            wire.step();
        }
        assert_eq!(wire.events[0], [Event::Closed(ID, reason)]);
    }
}
