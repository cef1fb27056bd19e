//! A client's segment that was damaged on the way changes nothing.

use std::sync::{Arc, Mutex};

use etherparse::{SlicedPacket, TransportSlice};
use holdline_lab::tcp::{CLIENT, FRONT, Hook, Tcp};
use holdline_lab::wait_for;

use crate::relay::{self, Meddler, Relay};
use crate::rig::{Rig, SERVICE, SERVICE6};

const FLAGS_OFFSET: usize = 13;
const RST: u8 = 0x04;

#[derive(Clone, Copy, Debug)]
enum Damage {
    RstOfAnAck,
    Payload,
}

/// Flips a bit, if the frame is of the kind for it.
fn flip(frame: &mut [u8], damage: Damage) -> bool {
    let Ok(SlicedPacket { transport: Some(TransportSlice::Tcp(tcp)), .. }) =
        SlicedPacket::from_ethernet(frame)
    else {
        return false;
    };
    let (offset, bit) = match (damage, tcp.payload()) {
        (Damage::RstOfAnAck, []) => (frame.len() - tcp.slice().len() + FLAGS_OFFSET, RST),
        (Damage::Payload, [_, ..]) => (frame.len() - 1, 1),
        _ => return false,
    };
    frame[offset] ^= bit;
    true
}

/// Carries each order out once.
fn damages(order: Arc<Mutex<Option<Damage>>>) -> Meddler {
    Box::new(move |mut frame| {
        if let Some(frame) = &mut frame {
            order.lock().unwrap().take_if(|damage| flip(frame, *damage));
        }
        frame.into_iter().collect()
    })
}

fn a_flipped_bit_changes_nothing(hook: Hook) {
    let rig = Rig::wired(Tcp { hook, ..Tcp::default() }).started();
    let order = Arc::<Mutex<_>>::default();
    let _relay = Relay::insert(&rig.lab, CLIENT, FRONT, relay::faithful(), damages(order.clone()));
    let (before, mut damaged) = (rig.events(), 0);
    for service in [SERVICE, SERVICE6] {
        let mut client = rig.connect_to(service, |_| {});
        // The payloads are of an odd length, an even one, and a whole segment.
        for (damage, request) in [
            (Damage::RstOfAnAck, 10),
            (Damage::Payload, 101),
            (Damage::Payload, 100),
            (Damage::Payload, 5000),
        ] {
            *order.lock().unwrap() = Some(damage);
            client.exchange(request, 20_000);
            damaged += 1;
            wait_for(&format!("{damage:?} to be counted"), || {
                rig.counter("dropped", "bad_checksum") == damaged
            })
            .unwrap();
            client.exchange(1000, 1000);
            rig.assert_members(client.port(), &[0, 1, 2]);
        }
        client.finish();
    }
    rig.expect_events(&before, &[]);
    assert_eq!(rig.counter("dropped", "bad_checksum"), damaged);
}

#[test]
fn a_flipped_bit_changes_nothing_on_tcx() {
    a_flipped_bit_changes_nothing(Hook::Tcx);
}

#[test]
fn a_flipped_bit_changes_nothing_on_xdp() {
    a_flipped_bit_changes_nothing(Hook::Xdp);
}
