//! Runs the readers of the link on any bytes, and panics at a fault. It is no part of the interface.

use std::net::SocketAddr;

use holdline_sctp::Time;

use crate::channel::Channel;
use crate::link::{Link, Opened};
use crate::machine::{Machine, Step};
use crate::protocol::{Beat, Claim, Record, Segment};
use crate::{Application, Echo, PairConfig};

const KEY: [u8; 32] = [1; 32];

fn address(port: u16) -> SocketAddr {
    ([192, 0, 2, 1], port).into()
}

fn beat(segment: Segment) -> Beat {
    Beat { claim: Claim::Standby, channel: Some(1), segment, released: 0 }
}

/// A datagram as it is, and as the plaintext from a partner, with the records in it.
pub fn check(input: &[u8]) {
    let [mut ours, mut theirs] = [1, 2].map(|seed| Link::new(&KEY, address(1), &[seed; 32]));
    assert!(matches!(ours.open(input), Opened::Forged));
    theirs.open(&ours.seal(&beat(Segment::default())));
    assert!(matches!(ours.open(&theirs.seal(&beat(Segment::default()))), Opened::NewPartner(_)));
    let datagram = theirs.encrypt(input);
    let Opened::Fresh(Beat { segment, .. }) = ours.open(&datagram) else { return };
    assert!(matches!(ours.open(&datagram), Opened::Unproven(false)));

    let mut channel = Channel::default();
    channel.push(b"unacknowledged");
    channel.take_ack(&segment);
    channel.take_data(&segment);
    assert_eq!(channel.next_segment().offset, channel.acked());
    while let Some((record, end)) = channel.pop() {
        assert!(segment.bytes[..end as usize].ends_with(&record));
        match postcard::from_bytes(&record) {
            Ok(Record::Snapshot(bytes)) => drop(Machine::<Echo>::restore(bytes, Time::ZERO)),
            Ok(Record::Step { step, .. }) => {
                drop(postcard::from_bytes::<Step<<Echo as Application>::Input>>(step))
            }
            Ok(Record::Paired) | Err(_) => {}
        }
    }
}

/// The plaintext of a beat with each kind of record.
pub fn seed() -> postcard::Result<Vec<u8>> {
    let config = PairConfig::new(address(1), address(2), address(3));
    let snapshot = Machine::new(&config, KEY, Echo::default(), Time::ZERO).snapshot()?;
    let (step, mut channel) = (postcard::to_stdvec(&Step::<()>::Tick)?, Channel::default());
    let step = Record::Step { time: Time::ZERO, step: &step, relayed: false, digest: 0 };
    for record in [Record::Snapshot(&snapshot), Record::Paired, step] {
        channel.push(&postcard::to_stdvec(&record)?);
    }
    postcard::to_stdvec(&(0_u64, 0_u64, beat(channel.next_segment())))
}
