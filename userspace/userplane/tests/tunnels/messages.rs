//! GTP-U itself. What we send is read by tshark.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::Instant;

use etherparse::{PacketBuilder, SlicedPacket, TcpOptionElement, TransportSlice};
use holdline_lab::wait_for;
use holdline_userplane::{Bearer, Need};

use crate::site::*;

/// The values that tshark finds for `fields` in a message.
fn dissect(site: &Site, message: &[u8], fields: &[&str]) -> String {
    let mut packet = Vec::new();
    PacketBuilder::ipv4([1; 4], [2; 4], 64).udp(2152, 2152).write(&mut packet, message).unwrap();
    let length = packet.len() as u32;
    let headers = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 101, 0, 0, length, length].map(u32::to_le_bytes);
    let file = site.lab.write("message.pcap", [headers.as_flattened(), &packet].concat()).unwrap();
    let mut argv =
        vec!["tshark", "-r", file.to_str().unwrap(), "-Y", "!_ws.malformed && !_ws.expert", "-Tfields"];
    argv.extend(fields.iter().flat_map(|field| ["-e", field]));
    site.lab.run("enb", argv).unwrap().trim().replace('\t', " ")
}

fn echo(site: &Site, from: &UdpSocket) -> Vec<u8> {
    from.send_to(&[0x32, 1, 0, 4, 0, 0, 0, 0, 0x12, 0x34, 0, 0], (site.config.address, 2152)).unwrap();
    receive(from)
}

#[test]
fn echo_is_answered_with_no_daemon() {
    for path in [Path::Host, Path::Xdp] {
        let mut site = Site::new(path);
        site.daemon = None;
        let answer = echo(&site, &site.udp("enb", (ENODEB, 40_000)));
        assert_eq!(
            dissect(&site, &answer, &["gtp.message", "gtp.seq_number", "gtp.recovery"]),
            "0x02 0x1234 0"
        );
    }
}

#[test]
fn optional_and_extension_headers_are_skipped_and_bad_packets_are_counted() {
    for path in [Path::Host, Path::Xdp] {
        let site = Site::new(path);
        let (enodeb, server) = site.ends();
        let (packet, teid) = (from_phone(PHONE, b"text"), BEARER.teid);
        let good = g_pdu(0x30, teid, &[], &packet);
        let bad = [
            ("spoofed", g_pdu(0x30, teid, &[], &from_phone(Ipv4Addr::new(10, 45, 0, 8), b"forged"))),
            ("not_ipv4", g_pdu(0x30, teid, &[], &[0x60; 48])),
            ("unknown_message", vec![0x30, 77, 0, 0, 0, 0, 0, 0]),
            ("ignored", vec![0x30, 254, 0, 0, 1, 2, 3, 4]),
            ("malformed", vec![0x30, 255, 0]),
            ("malformed", g_pdu(0x48, teid, &[], &packet)),
            ("malformed", good[..good.len() - 1].to_vec()),
            ("malformed", g_pdu(0x30, teid, &[], &packet[..packet.len() - 1])),
            ("malformed", g_pdu(0x30, teid, &[], &[])),
            ("malformed", g_pdu(0x34, teid, &[0, 0, 0, 0x40, 0, 0, 0, 0], &packet)),
            ("malformed", g_pdu(0x34, teid, &[0, 0, 0, 0x40, 200, 0, 0, 0], &packet)),
            ("malformed", g_pdu(0x34, teid, &[[0, 0, 0, 0x40], [1, 0, 0, 0x40]].concat().repeat(9), &packet)),
            ("malformed", vec![0x30, 1, 0, 0, 0, 0, 0, 0]),
        ];
        for (name, message) in bad {
            let before = site.count(name);
            enodeb.send(&message).unwrap();
            site.wait_for_count(name, before + 1);
        }
        let chain = [0, 0, 0, 0xc0, 1, 0, 9, 0x20, 2, 1, 2, 3, 4, 5, 6, 0];
        for (flags, options) in
            [(0x32, &[0, 1, 0, 0xff][..]), (0x31, &[0, 0, 9, 0]), (0x34, &[0; 4]), (0x36, &chain)]
        {
            enodeb.send(&g_pdu(flags, teid, options, &packet)).unwrap();
            assert_eq!(receive(&server), b"text");
        }
        enodeb.send(&g_pdu(0x34, teid, &[0, 0, 0, 0xee, 1, 0, 0, 0], &packet)).unwrap();
        let fields = ["gtp.message", "gtp.ext_hdr_type"];
        assert_eq!(dissect(&site, &receive(&enodeb), &fields), "0x1f 129,130,131,132,133,192");
    }
}

#[test]
fn an_unknown_teid_gets_a_rate_limited_error_indication() {
    let mut site = Site::new(Path::Xdp);
    let (enodeb, _server) = site.ends();
    let (stray, started) = (g_pdu(0x30, 99, &[], &from_phone(PHONE, b"lost")), Instant::now());
    let sender = site.udp("enb", (ENODEB, 40_000));
    for count in 1..=500 {
        sender.send_to(&stray, (GATEWAY, 2152)).unwrap();
        if count % 50 == 0 {
            site.wait_for_count("unknown_teid", count);
        }
    }
    let allowed = 13 + started.elapsed().as_millis() / 10;
    // The daemon takes frames in order, so the page marks the end of the strays.
    site.set(2, Bearer { enodeb: None, ..BEARER });
    site.udp("internet", (SERVER, 8)).send_to(b"end", (PHONE, 9)).unwrap();
    let mut asked = 0;
    while let Need::Verify { teid, from } = site.next_need() {
        site.plane().deny(teid, from);
        asked += 1;
    }
    assert!((1..=allowed).contains(&asked), "{asked} of {allowed}");
    let fields = ["gtp.message", "gtp.teid", "gtp.teid_data", "gtp.gsn_ipv4", "gtp.ext_hdr.udp_port"];
    assert_eq!(dissect(&site, &receive(&enodeb), &fields), "0x1a 0x00000000 0x00000063 10.1.0.1 40000");
}

#[test]
fn a_handover_ends_the_old_path_and_an_error_indication_makes_the_phone_idle() {
    let mut site = Site::new(Path::Tcx);
    let (source, server) = site.ends();
    site.lab.add_address("enb", "access", 3).unwrap();
    let second = Ipv4Addr::new(10, 1, 0, 3);
    let target = site.udp("enb", (second, 2152));
    site.set(3, Bearer { enodeb: Some((second, 0xb1)), ..BEARER });
    site.set(2, BEARER);
    assert_eq!(dissect(&site, &receive(&source), &["gtp.message", "gtp.teid"]), "0xfe 0x000000a1");

    let indication = [0x32, 26, 0, 16, 0, 0, 0, 0, 0, 0, 0, 0, 16, 0, 0, 0, 0xb1, 133, 0, 4, 10, 1, 0, 3];
    source.send(&indication).unwrap();
    site.wait_for_count("error_indication", 1);
    server.send(b"moved").unwrap();
    let moved = receive(&target);
    assert_eq!(unwrapped(&moved), (0xb1, b"moved".to_vec()));
    assert_eq!(dissect(&site, &moved, &["gtp.message", "gtp.teid", "udp.dstport"]), "0xff 0x000000b1 2152,9");

    target.send_to(&indication, (GATEWAY, 2152)).unwrap();
    wait_for("the phone to be idle", || site.plane().status().idle == 1).unwrap();
    server.send(b"again").unwrap();
    assert_eq!(site.next_need(), Need::Page { owner: OWNER });
}

#[test]
fn an_mss_is_clamped_wherever_it_stands_and_never_raised() {
    use TcpOptionElement::{MaximumSegmentSize as Mss, Noop, WindowScale};
    let site = Site::new(Path::Xdp);
    let (enodeb, _server) = site.ends();
    // Sent to the phone's own address, a packet comes back down its tunnel.
    for (before, mss, clamped) in
        [(&[][..], 1460, 1424), (&[Noop], 9000, 1424), (&[WindowScale(7)], 1460, 1424), (&[], 536, 536)]
    {
        let (options, mut syn) = ([before, &[Mss(mss)]].concat(), Vec::new());
        let builder = PacketBuilder::ipv4(PHONE.octets(), PHONE.octets(), 64).tcp(1, 2, 3, 4).syn();
        builder.options(&options).unwrap().write(&mut syn, &[]).unwrap();
        enodeb.send(&g_pdu(0x30, BEARER.teid, &[], &syn)).unwrap();
        let is_tcp = |message: &Vec<u8>| message[17] == 6;
        let message = std::iter::repeat_with(|| receive(&enodeb)).find(is_tcp).unwrap();
        let Some(TransportSlice::Tcp(tcp)) = SlicedPacket::from_ip(&message[8..]).unwrap().transport else {
            panic!()
        };
        assert_eq!(tcp.options_iterator().last(), Some(Ok(Mss(clamped))));
        assert_eq!(tcp.checksum(), tcp.calc_checksum_ipv4(PHONE.octets(), PHONE.octets()).unwrap());
    }
}
