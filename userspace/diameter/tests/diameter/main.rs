//! The codec and the state machine. The HSS's tests put both before python-diameter and tshark.

mod codec;
mod peer;

use std::sync::Arc;

use holdline_diameter::{Avp, Avps, Header, Identity, Local, Message, dictionary, s6a};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

/// A node whose identifiers are about to wrap.
fn node(host: &str, application: u32) -> Arc<Local> {
    let identity = Identity { host: host.into(), realm: "example.org".into() };
    Arc::new(Local::new(identity, vec![application], u64::from(u32::MAX) - 4))
}

fn purge(local: &Local) -> Message {
    s6a::Request { imsi: "001010000000001".into(), command: s6a::Command::PurgeUe }.to_message(local, "realm")
}

fn any_avp() -> impl Strategy<Value = Avp> {
    let known = select(dictionary::ALL).prop_map(|definition| (definition.code, definition.vendor));
    (prop_oneof![4 => known, 1 => any::<(u32, u32)>()], any::<bool>(), vec(any::<u8>(), 0..34))
        .prop_map(|((code, vendor), mandatory, data)| Avp { code, vendor, mandatory, data: data.into() })
}

fn any_message() -> impl Strategy<Value = Message> {
    let command =
        prop_oneof![select(&[257, 280, 282, 300, 301, 302, 303, 316, 317, 318, 321]), 0..1u32 << 24];
    let application = prop_oneof![Just(0), Just(s6a::APPLICATION), any::<u32>()];
    (any::<[bool; 4]>(), command, application, any::<[u32; 2]>(), vec(any_avp(), 0..24)).prop_map(
        |(
            [request, proxiable, error, retransmitted],
            command,
            application,
            [hop_by_hop, end_to_end],
            avps,
        )| {
            let header = Header {
                request,
                proxiable,
                error,
                retransmitted,
                command,
                application,
                hop_by_hop,
                end_to_end,
            };
            Message { header, avps: Avps(avps) }
        },
    )
}
