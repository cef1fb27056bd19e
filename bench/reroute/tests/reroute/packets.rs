//! Frames in, verdicts and frames out. Each frame that is expected is built afresh by etherparse.

use std::time::Duration;

use anyhow::Result;
use holdline_bench_reroute::listen;
use holdline_bench_reroute::rig::{BACK, End, FRONT, Rig, datagram, member, sctp, sender, udp};
use holdline_router::Reason;
use holdline_router::heartbeat::Signs;
use holdline_router::steer::{Protocol, Spread, Subject};
use holdline_router::wire::NO_VLAN;

/// Each program, the link address that it answers to, and its verdicts to send on, to drop and to pass.
const PROGRAMS: [(&str, [u8; 6], [i32; 3]); 4] = [
    ("xdp_front", FRONT, [4, 1, 2]),
    ("xdp_back", BACK, [3, 1, 2]),
    ("tcx_front", FRONT, [7, 2, -1]),
    ("tcx_back", BACK, [7, 2, -1]),
];

fn members(ipv6: bool, count: u8) -> Vec<End> {
    (0..count).map(|index| member(ipv6, index)).collect()
}

/// The member that gets a key, and the role that it is told.
fn steer(rig: &mut Rig, key: u64) -> Result<Option<(u8, u8)>> {
    let frame = udp(sender(false, 9), (FRONT, listen(false)), NO_VLAN, &datagram(key, 0))?;
    let (verdict, frame, _) = rig.object.test_run("xdp_front", &frame, 1)?;
    Ok((verdict == 4).then_some((frame[5], frame[46])))
}

#[test]
fn datagrams_are_readdressed_and_marked_with_every_checksum_right() -> Result<()> {
    let mut rig = Rig::new()?;
    for ipv6 in [false, true] {
        let (members, from) = (members(ipv6, 3), sender(ipv6, 9));
        rig.pool(Protocol::Datagram, Spread::Hash, &members)?;
        rig.route(Subject::of_number(1 << 40), &[members[2], members[0]])?;
        for (role, to, reason) in [(0, members[2], Reason::Steered), (1, members[0], Reason::Rerouted)] {
            let padded = |role, tail: u16| [datagram(1 << 40, role), tail.to_be_bytes().into()].concat();
            let expected = |tail| udp((BACK, from.1), to, NO_VLAN, &padded(role, tail));
            // Adding a checksum to its own data makes the next one zero, which UDP sends as all ones.
            let plain = expected(0)?;
            let awkward = u16::from_be_bytes(plain[plain.len() - 104..][..2].try_into()?);
            for (program, mac, [onward, ..]) in PROGRAMS {
                for (claimed, tail) in [(0, 0), (1, 0), (0, awkward)] {
                    let frame = udp(from, (mac, listen(ipv6)), NO_VLAN, &padded(claimed, tail))?;
                    assert_eq!(rig.run(program, &frame, reason)?, (onward, expected(tail)?), "{program}");
                }
            }
            rig.beat(members[2], Signs::OVERLOADED)?;
        }
    }

    let without_checksum = |mut frame: Vec<u8>| {
        frame[40..42].fill(0);
        frame
    };
    let (from, to) = (sender(false, 9), member(false, 0));
    rig.pool(Protocol::Datagram, Spread::First, &[to])?;
    let frame = without_checksum(udp(from, (FRONT, listen(false)), NO_VLAN, &datagram(1, 0))?);
    let expected = without_checksum(udp((BACK, from.1), to, NO_VLAN, &datagram(1, 0))?);
    assert_eq!(rig.run("xdp_front", &frame, Reason::Steered)?.1, expected);

    for (front, back) in [(10, 20), (10, NO_VLAN), (NO_VLAN, 20)] {
        (rig.settings.front.vlan, rig.settings.back.vlan) = (front, back);
        rig.maps.settings.set(&0, &rig.settings)?;
        let frame = udp(from, (FRONT, listen(false)), front, &datagram(1, 0))?;
        assert_eq!(
            rig.run("xdp_front", &frame, Reason::Steered)?.1,
            udp((BACK, from.1), to, back, &datagram(1, 0))?
        );
    }
    Ok(())
}

#[test]
fn sctp_gets_new_link_addresses_and_nothing_else() -> Result<()> {
    let mut rig = Rig::new()?;
    for ipv6 in [false, true] {
        let members = members(ipv6, 2);
        rig.pool(Protocol::Sctp, Spread::First, &members)?;
        rig.route(Subject::of_peer(sender(ipv6, 2).1), &[members[1]])?;
        for (program, _, [onward, ..]) in [PROGRAMS[0], PROGRAMS[2]] {
            for (from, to) in [(sender(ipv6, 1), members[0]), (sender(ipv6, 2), members[1])] {
                let (frame, expected) =
                    (sctp(from, (FRONT, listen(ipv6)))?, sctp((BACK, from.1), (to.0, listen(ipv6)))?);
                assert_eq!(rig.run(program, &frame, Reason::Steered)?, (onward, expected));
            }
        }
        let peer = (BACK, sender(ipv6, 1).1);
        rig.run("tcx_back", &sctp((members[0].0, listen(ipv6)), peer)?, Reason::ToPeer)?;
        rig.run("tcx_back", &sctp(members[0], peer)?, Reason::NotOurs)?;
        let other_protocol = udp(sender(ipv6, 1), (FRONT, listen(ipv6)), NO_VLAN, &datagram(1, 0))?;
        rig.run("xdp_front", &other_protocol, Reason::NotOurs)?;
    }
    Ok(())
}

#[test]
fn the_first_candidate_of_the_best_standing_wins() -> Result<()> {
    let (mut rig, members) = (Rig::new()?, members(false, 4));
    rig.pool(Protocol::Datagram, Spread::Hash, &members)?;
    rig.route(Subject::of_number(1), &[members[2], members[1], members[0]])?;
    for (index, signs, expected) in [
        (2, Signs::empty(), Some((2, 0))),
        (2, Signs::OVERLOADED, Some((1, 1))),
        (1, Signs::UNAVAILABLE, Some((0, 1))),
        (0, Signs::OVERLOADED, Some((2, 0))),
        (2, Signs::UNAVAILABLE, Some((0, 1))),
        (0, Signs::UNAVAILABLE, None),
        (1, Signs::OVERLOADED, Some((1, 1))),
        (2, Signs::empty(), Some((2, 0))),
    ] {
        rig.beat(members[index], signs)?;
        assert_eq!(steer(&mut rig, 1)?, expected, "after {signs:?} from {index}");
    }

    // Member 2 falls silent. It is passed over once it is late, unless nobody else is left, and then given up.
    let silent_from = rig.maps.now_ms()?;
    for (until_ms, signs, expected) in [
        (90, Signs::empty(), Some((2, 0))),
        (101, Signs::OVERLOADED, Some((1, 1))),
        (110, Signs::UNAVAILABLE, Some((2, 0))),
        (401, Signs::UNAVAILABLE, None),
    ] {
        while rig.maps.now_ms()? < silent_from + until_ms {
            std::thread::sleep(Duration::from_millis(1));
            rig.beat(members[1], signs)?;
        }
        assert_eq!(steer(&mut rig, 1)?, expected, "after {until_ms} ms");
    }

    rig.pool(Protocol::Datagram, Spread::Hash, &members[..2])?;
    assert_eq!(steer(&mut rig, 1)?, Some((1, 1)), "the primary has left the pool");
    Ok(())
}

#[test]
fn hashing_is_even_and_losing_a_member_moves_only_its_keys() -> Result<()> {
    let (mut rig, mut members) = (Rig::new()?, members(false, 16));
    let survey =
        |rig: &mut Rig| -> Result<Vec<_>> { (0..8000).map(|key| Ok(steer(rig, key)?.unwrap())).collect() };
    rig.pool(Protocol::Datagram, Spread::Hash, &members)?;
    let before = survey(&mut rig)?;
    for index in 0..16 {
        let share = before.iter().filter(|&&each| each == (index, 0)).count();
        assert!((420..=580).contains(&share), "member {index} has {share} of 8,000 keys");
    }

    members.reverse();
    rig.pool(Protocol::Datagram, Spread::Hash, &members)?;
    assert!(survey(&mut rig)? == before, "the order of the list matters");

    rig.beat(member(false, 5), Signs::UNAVAILABLE)?;
    let during = survey(&mut rig)?;
    let mut heirs = std::collections::BTreeSet::new();
    for (&old, &new) in before.iter().zip(&during) {
        if old.0 == 5 {
            assert!(new.0 != 5 && new.1 == 1);
            heirs.insert(new.0);
        } else {
            assert_eq!(new, old);
        }
    }
    assert_eq!(heirs.len(), 15);

    members.retain(|&each| each != member(false, 5));
    rig.pool(Protocol::Datagram, Spread::Hash, &members)?;
    assert!(survey(&mut rig)?.into_iter().eq(during.into_iter().map(|(index, _)| (index, 0))));
    Ok(())
}

#[test]
fn bad_packets_are_dropped_and_counted_and_others_left_alone() -> Result<()> {
    let (mut rig, members, from) = (Rig::new()?, members(false, 1), sender(false, 9));
    rig.pool(Protocol::Datagram, Spread::Hash, &members)?;
    for (program, mac, [_, drop, pass]) in PROGRAMS {
        let to_pool = |payload: &[u8]| udp(from, (mac, listen(false)), NO_VLAN, payload);
        let good = to_pool(&datagram(1, 0))?;
        let changed = |at: usize, byte: u8| [&good[..at], &[byte], &good[at + 1..]].concat();
        for (frame, reason) in [
            (to_pool(&datagram(1, 0)[..15])?, Reason::BadDatagram),
            (changed(45, 2), Reason::BadDatagram),
            (changed(20, 0x20), Reason::Fragment),
            (good[..good.len() - 1].to_vec(), Reason::Truncated),
        ] {
            assert_eq!(rig.run(program, &frame, reason)?.0, drop);
        }
        for frame in [changed(37, 0), changed(5, 0xee), sctp(from, (mac, listen(false)))?] {
            assert_eq!(rig.run(program, &frame, Reason::NotOurs)?, (pass, frame));
        }
    }
    let (mac, address) = members[0];
    assert!(
        rig.beat((mac, (address.ip(), 1).into()), Signs::UNAVAILABLE).is_err(),
        "another process on its host"
    );
    assert_eq!((rig.maps.counters.get(Reason::UnknownPeer), steer(&mut rig, 1)?), (1, Some((0, 0))));
    Ok(())
}
