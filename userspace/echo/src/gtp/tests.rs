use proptest::prelude::*;

use super::wire::{Header, Malformed, Writer};
use super::*;
use crate::protocol;

const KEY: Key = Key([1; 32]);

fn stamp() -> Stamp {
    Stamp { id: 7, origin: vec![1, 2, 3], ..Stamp::bare(crate::lab::sims(1).first, Ballot::default()) }
}

proptest! {
    #[test]
    fn a_message_comes_back_as_it_was_and_only_unaltered(teid: u32, address: std::net::IpAddr, bearer in 0..16u8, at: prop::sample::Index) {
        let request = Request::Modify { bearer, enb: Endpoint { address, teid } };
        let datagram = Datagram { sequence: teid >> 8, packet: Packet::Call(Call { teid, stamp: stamp(), request }) };
        let mut octets = datagram.encode(Interface::S11, &KEY);
        prop_assert_eq!(Datagram::decode(&octets, &KEY), Ok(datagram));
        prop_assert_eq!(Datagram::decode(&octets, &Key([2; 32])), Err(Malformed::Seal));
        *at.get_mut(&mut octets) ^= 1;
        prop_assert!(Datagram::decode(&octets, &KEY).is_err());
    }

    #[test]
    fn sealed_nonsense_is_refused_with_a_reason(
        kind in prop::sample::select(vec![0, 32, 33, 34, 35, 36, 170, 176, 255]),
        elements in prop::collection::vec((prop::sample::select(vec![2, 71, 72, 73, 79, 80, 83, 86, 87, 93, 99]), prop::collection::vec(any::<u8>(), 0..24)), 0..12),
    ) {
        let mut writer = Writer::default();
        for (kind, value) in &elements {
            writer.put(*kind, 0, value);
        }
        let extension = if kind % 2 == 0 { protocol::encode(&stamp()) } else { protocol::encode(&None::<Accepted>) };
        let octets = writer.finish(Header { kind, teid: Some(1), sequence: 1 }, &extension, &KEY);
        prop_assert!(matches!(Datagram::decode(&octets, &KEY), Ok(_) | Err(Malformed::Element(_) | Malformed::Type(_))));
    }
}
