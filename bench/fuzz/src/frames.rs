//! What the kernel programs read, and the small formats that travel in their frames.

use etherparse::{PacketBuilder, TcpOptionElement};
use holdline_router::tunnel::{self, Carrier, Fate, Hop, Limiter, Settings, Tunnel, Usage};
use holdline_router::wire::{Frame, Mac, Packet, Segment, Transport};
use holdline_router_sim::Bytes;
use holdline_shim_channel::Record;
use holdline_steered::{ChannelKey, Opener};

const GATEWAY: [u8; 4] = [10, 1, 0, 1];
const PHONE: [u8; 4] = [10, 45, 0, 2];

struct Carried(Bytes);

impl Frame for Carried {
    fn size(&self) -> u32 {
        self.0.size()
    }

    fn load<const N: usize>(&self, at: u32, into: &mut [u32; N], bytes: u32) -> Option<()> {
        self.0.load(at, into, bytes)
    }

    fn store<const N: usize>(&mut self, at: u32, from: &[u32; N], bytes: u32) -> Option<()> {
        self.0.store(at, from, bytes)
    }

    fn resize(&mut self, size: u32) -> Option<()> {
        self.0.resize(size)
    }

    fn retag(&mut self, _: bool, _: u16) -> Option<u32> {
        None
    }
}

impl Carrier for Carried {
    const IS_EARLY: bool = false;

    fn is_for(&self, _: Mac) -> bool {
        true
    }

    fn is_merged(&self) -> bool {
        false
    }

    fn make_room(&mut self, bytes: i32) -> Option<()> {
        let taken = 14..14 + bytes.min(0).unsigned_abs() as usize;
        self.0.0.get(taken.clone())?;
        self.0.0.splice(taken, vec![0; bytes.max(0) as usize]);
        Some(())
    }

    fn next_hop(&self, _: u32, _: u32, _: u32) -> Option<Hop> {
        Some(Hop { ifindex: 2, addresses: [0; 3] })
    }
}

#[derive(Default)]
struct OneBearer(Tunnel, Usage, Limiter);

impl tunnel::Host for OneBearer {
    fn by_teid(&self, teid: u32) -> Option<&Tunnel> {
        (teid == self.0.teid).then_some(&self.0)
    }

    fn by_address(&self, address: u32) -> Option<&Tunnel> {
        (address == self.0.address).then_some(&self.0)
    }

    fn usage(&self, _: u32) -> Option<&Usage> {
        Some(&self.1)
    }

    fn signalling(&self) -> Option<&Limiter> {
        Some(&self.2)
    }

    fn now_ns(&self) -> u64 {
        1
    }

    fn count(&self, _: Fate) {}
}

pub fn check(input: &[u8]) {
    let (frame, mut packet, mut segment) = (Bytes(input.to_vec()), Packet::default(), Segment::default());
    if packet.read(&frame).is_some()
        && packet.transport == Transport::Tcp
        && packet.read_segment(&frame, &mut segment).is_ok()
    {
        assert!(segment.len as usize <= input.len());
    }

    let bearer = Tunnel {
        teid: 1,
        address: u32::from_ne_bytes(PHONE),
        enodeb: 2,
        enodeb_teid: 3,
        ..Tunnel::default()
    };
    let settings = Settings {
        access_ifindex: 1,
        network_ifindex: 2,
        address: u32::from_ne_bytes(GATEWAY),
        mtu: 1400,
        ..Settings::default()
    };
    for handle in [tunnel::on_access, tunnel::on_network, tunnel::on_device] {
        let (host, mut carried) = (OneBearer(bearer, <_>::default(), <_>::default()), Carried(frame.clone()));
        let verdict = handle(&host, &mut carried, &settings);
        assert!(
            verdict != tunnel::Verdict::ToNetwork || carried.0.0[26..30] == PHONE,
            "a phone has used another address"
        );
    }

    let payload = input.get(42..).unwrap_or_default();
    holdline_userplane::fuzz(payload);
    let key = ChannelKey::new("fuzz", &holdline_node::Secret::from_bytes([1; 32]));
    assert!(Opener::new(key, 0).open((GATEWAY, 1).into(), payload, 0).is_err());
    assert!(
        payload
            .first_chunk()
            .and_then(|bytes| holdline_router::heartbeat::Beat::from_bytes(
                bytes,
                &holdline_router::Key::new(&[1; 32])
            ))
            .is_none()
    );
    assert!(Record::all_in(payload).map(|record| record.payload.len()).sum::<usize>() <= payload.len());
    assert!(
        holdline_router::tap::Sample::read(payload)
            .is_none_or(|(sample, frame)| frame.len() == usize::from(sample.captured))
    );
}

pub fn seeds() -> Vec<Vec<u8>> {
    macro_rules! build {
        ($builder:expr, $payload:expr) => {{
            let mut frame = Vec::new();
            $builder.write(&mut frame, $payload).expect("it fits");
            frame
        }};
    }
    let link = || PacketBuilder::ethernet2([2; 6], [4; 6]);
    let options = [
        TcpOptionElement::MaximumSegmentSize(1460),
        TcpOptionElement::Timestamp(1, 2),
        TcpOptionElement::SelectiveAcknowledgement((1, 2), [None; 3]),
    ];
    let syn = |from, to| {
        build!(link().ipv4(from, to, 64).tcp(1, 80, 5, 1000).syn().options(&options).expect("they fit"), &[])
    };
    let (inner, v6) = (
        syn(PHONE, [10, 3, 0, 1]),
        build!(link().ipv6([1; 16], [2; 16], 64).tcp(1, 80, 5, 1000).ack(7), b"data"),
    );
    let tunnelled = |header: &[u8], rest: &[u8]| {
        let length = ((header.len() + rest.len() - 6) as u16).to_be_bytes();
        build!(
            link().ipv4([10, 1, 0, 2], GATEWAY, 64).udp(2152, 2152),
            &[&header[..2], &length, &header[2..], rest].concat()
        )
    };
    vec![
        tunnelled(&[0x30, 255, 0, 0, 0, 1], &inner[14..]),
        tunnelled(&[0x36, 255, 0, 0, 0, 1, 0, 0, 0, 0x40, 1, 0, 0, 0], &inner[14..]),
        tunnelled(&[0x32, 1, 0, 0, 0, 0, 0, 9, 0, 0], &[]),
        tunnelled(&[0x32, 26, 0, 0, 0, 0, 0, 9, 0, 0], &[16, 0, 0, 0, 3]),
        syn([10, 3, 0, 1], PHONE),
        build!(link().ipv4(PHONE, GATEWAY, 64).tcp(1, 80, 5, 1000).psh(), &holdline_router::wire::poke()),
        build!(link().ipv4(PHONE, GATEWAY, 64).icmpv4_raw(3, 4, [0, 0, 5, 0]), &inner[14..]),
        build!(link().ipv6([1; 16], [2; 16], 64).icmpv6_raw(2, 0, [0, 0, 5, 0]), &v6[14..]),
        v6,
    ]
}
