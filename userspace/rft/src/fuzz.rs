//! Gives a member any bytes as datagrams, and panics at a fault. It is no part of the interface.
//!
//! An input is a run of datagrams, each after one byte for its length.

use crate::directory::{Command, Epoch, Seat};
use crate::group::{Neighbour, News, Outlook, Packet};
use crate::link::{Link, Ticket, key_of};
use crate::replica::Replica;
use crate::wire::{self, Family};
use crate::{Config, Context, Error, Handle, Message, Reply, Role, Time, XApp};

/// The first member is the primary of the first, and the backup of the second.
const NODES: [&str; 2] = ["a", "b"];

#[derive(Debug, Default)]
struct Sum(u8);

impl Context for Sum {
    type Update = u8;

    fn apply(&mut self, update: &u8) {
        self.0 = self.0.wrapping_add(*update);
    }

    fn snapshot(&self) -> Vec<u8> {
        vec![self.0]
    }

    fn restore(snapshot: &[u8]) -> Result<Self, Error> {
        crate::decode(snapshot).map(Self)
    }
}

struct Adder;

impl XApp for Adder {
    type Context = Sum;

    fn handle(&mut self, message: &Message, sum: &mut Handle<'_, Sum>, _: Role) -> Result<Vec<Reply>, Error> {
        message.payload.iter().for_each(|&byte| sum.update(byte));
        Ok(vec![Reply::new(1, [sum.0])])
    }
}

fn seat(id: u64) -> Seat {
    Seat { address: ([192, 0, 2, id as u8], 1).into(), id }
}

fn member(id: u64, other: u64) -> Replica<Adder> {
    let mut replica = Replica::new(seat(id), Config::new("adder", seat(id).address), Adder);
    let neighbour = Neighbour { seat: seat(other), is_late: false, is_overloaded: false, is_staying: true };
    replica.on_news(News::Outlook(Outlook { neighbours: vec![neighbour], ..Outlook::default() }));
    let seats = Command::Seat { seats: vec![seat(1), seat(2)], backups: 1, max_contexts: 8 };
    let claims = Command::Claim(NODES.map(|node| (key_of(node), node.to_owned())).into());
    for (index, command) in [(1, seats), (2, claims)] {
        replica.on_news(News::Command(Epoch { index, ..Epoch::default() }, command));
    }
    replica
}

/// Gives what the member sends in return.
fn feed(replica: &mut Replica<Adder>, datagram: &[u8]) -> Vec<Vec<u8>> {
    drop(Link::decode(datagram));
    match wire::split(datagram) {
        Some((Family::Group, rest)) => drop(Packet::decode(rest)),
        Some((family, rest)) => replica.on_datagram(seat(9).address, family, rest),
        None => {}
    }
    replica.world.now += Time::from_millis(20);
    let now = replica.world.now;
    assert_eq!(replica.work(|| now), Ok(()));
    replica.on_time();
    replica.take_datagrams().into_iter().map(|(_, body)| body).collect()
}

/// The first member of two takes the datagrams.
pub fn check(mut input: &[u8]) {
    let mut replica = member(1, 2);
    while let Some((&length, rest)) = input.split_first() {
        let datagram;
        (datagram, input) = rest.split_at(rest.len().min(length.into()));
        assert!(feed(&mut replica, datagram).iter().all(|sent| wire::split(sent).is_some()));
    }
}

/// What the first member hears while both start and take messages, and a proposal.
pub fn seeds() -> Vec<Vec<u8>> {
    let (mut first, mut second) = (member(1, 2), member(2, 1));
    let (mut heard, mut sent) = (Vec::new(), Vec::new());
    for number in 0..8 {
        let deliveries = NODES.map(|node| {
            let message = Message { kind: 1, node: node.into(), payload: vec![1] };
            Link::Deliver(Ticket { series: 1, number }, message).encode()
        });
        sent.push(deliveries[1].clone());
        let mut inbox: Vec<_> = sent.drain(..).flat_map(|datagram| feed(&mut second, &datagram)).collect();
        inbox.retain(|datagram| Link::decode(datagram).is_none());
        inbox.extend(deliveries.into_iter().take(1 + number as usize % 2));
        sent.extend(inbox.iter().flat_map(|datagram| feed(&mut first, datagram)));
        heard.append(&mut inbox);
    }
    assert!(NODES.iter().all(|node| first.contexts(Some(node))[0].sequence > Some(0)));
    let proposal =
        wire::encode(Family::Group, &Packet::Propose(<_>::default(), Command::Forget(vec![(1, 2)])));
    let framed = |datagram: &Vec<u8>| [&[u8::try_from(datagram.len()).unwrap_or(0)], &datagram[..]].concat();
    vec![heard.iter().filter(|datagram| datagram.len() < 256).flat_map(framed).collect(), framed(&proposal)]
}
