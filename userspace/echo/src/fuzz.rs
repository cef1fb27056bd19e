//! Runs the parsers on any bytes, and panics at a fault. It is no part of the interface.

use std::net::Ipv4Addr;

use oxirush_s1ap::s1ap::S1APPDU;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::engine::Record;
use crate::gateways::{Pgw, Sgw};
use crate::gtp::{Answer, Call, Datagram, Interface, Key, Packet, Request, Stamp};
use crate::mme::Mme;
use crate::protocol::{self, Ballot, ToAgent, ToCore};
use crate::radio::{Procedure, Radio};
use crate::values::Endpoint;
use crate::{gateways, lab, nas, s1ap};

const KEY: Key = Key([1; 32]);
const SEAL_BYTES: usize = 16;

/// S1AP, the NAS in it, and NAS alone.
pub fn s1ap(input: &[u8]) {
    match s1ap::decode(input) {
        Ok(_) => drop(crate::explain(input)),
        Err(refusal) => assert!(refusal.answer.is_none_or(|answer| S1APPDU::decode(&answer).is_ok())),
    }
    drop(nas::decode(nas::unverified(input)));
}

/// The header of a protected NAS message. Under the null algorithm, any input can have a right MAC.
pub fn protected(input: &[u8]) {
    for algorithm in [0, 2] {
        let mut phone = nas::Security::new(1, [7; 32], algorithm, algorithm);
        let mut core = phone.clone();
        assert!(
            core.clone().open(input, nas::Direction::Uplink).is_none_or(|plain| plain.len() <= input.len())
        );
        let pdu = phone.protect(input, nas::Header::Ciphered, nas::Direction::Uplink);
        assert_eq!(core.open(&pdu, nas::Direction::Uplink).as_deref(), Some(input));
    }
}

/// What an eNodeB sends first in each procedure.
pub fn s1ap_seeds() -> Vec<Vec<u8>> {
    let mut radio = Radio::new(lab::sims(1), [192, 0, 2, 1].into());
    let procedures = [
        Procedure::Attach,
        Procedure::Update,
        Procedure::Release,
        Procedure::Handover(1),
        Procedure::PathSwitch(1),
    ];
    radio
        .set_up(0)
        .and_then(|()| procedures.into_iter().try_for_each(|each| radio.begin(0, each)))
        .expect("a phone can do these");
    radio.outgoing.into_iter().map(|(.., pdu)| pdu).collect()
}

/// GTPv2-C, given a right length and seal, and protocol options.
pub fn gtp(input: &[u8]) {
    assert!(gateways::options::answer(input, &[Ipv4Addr::LOCALHOST; 2], 1400).len() <= 251);
    let mut message = input.to_vec();
    if let Some(length) = message.get_mut(2..4) {
        length.copy_from_slice(&((input.len() + SEAL_BYTES - 4) as u16).to_be_bytes());
    }
    message.extend_from_slice(&blake3::keyed_hash(&KEY.0, &message).as_bytes()[..SEAL_BYTES]);
    assert!(Datagram::decode(&message, &Key([2; 32])).is_err());
    if let Ok(datagram) = Datagram::decode(&message, &KEY) {
        assert!(!datagram.encode(Interface::S11, &KEY).is_empty());
    }
}

/// The messages between agents and the core, and stored records.
pub fn internal(input: &[u8]) {
    fn survives<T: Serialize + DeserializeOwned>(input: &[u8]) {
        if let Ok(value) = protocol::decode::<T>(input) {
            assert!(protocol::decode::<T>(&protocol::encode(&value)).is_ok());
        }
    }
    survives::<ToCore>(input);
    survives::<ToAgent>(input);
    survives::<Record<Mme>>(input);
    survives::<Record<Sgw>>(input);
    survives::<Record<Pgw>>(input);
}

/// A message and a record.
pub fn internal_seeds() -> [Vec<u8>; 2] {
    let prepare = ToCore::Prepare { imsi: lab::sims(1).first, ballot: Ballot::default() };
    [protocol::encode(&prepare), protocol::encode(&Record::<Mme>::default())]
}

/// Messages without their seals, and a request for options.
pub fn gtp_seeds() -> Vec<Vec<u8>> {
    let (stamp, enb) = (
        Stamp::bare(lab::sims(1).first, Ballot::default()),
        Endpoint { address: Ipv4Addr::LOCALHOST.into(), teid: 1 },
    );
    let requests = [
        Request::Modify { bearer: 5, enb },
        Request::Delete { bearer: 5 },
        Request::DownlinkData { bearer: 5 },
        Request::Promise,
    ];
    let both_ways = |request: Request| {
        [
            Packet::Answer(request.kind(), Answer::cause(1, 16)),
            Packet::Call(Call { teid: 1, stamp: stamp.clone(), request }),
        ]
    };
    let messages = requests
        .into_iter()
        .flat_map(both_ways)
        .map(|packet| Datagram { sequence: 1, packet }.encode(Interface::S11, &KEY));
    let options = vec![0x80, 0x80, 0x21, 10, 1, 0, 0, 10, 0x81, 6, 0, 0, 0, 0, 0, 0x0d, 0, 0, 0x10, 0];
    messages.map(|message| message[..message.len() - SEAL_BYTES].to_vec()).chain([options]).collect()
}
