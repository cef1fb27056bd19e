//! Diameter, and what xApps read.

use bytes::Bytes;
use holdline_diameter::{Identity, Local, Message, cx, s6a};
use holdline_e2ap::{Envelope, kpm};
use holdline_rmr::{Frame, RouteTable};
use holdline_xapps::cell_selector::{Decision, Report};

pub fn node() -> Local {
    Local::new(Identity { host: "hss".into(), realm: "example.org".into() }, vec![s6a::APPLICATION], 1)
}

pub fn diameter(input: &[u8]) {
    // A right length lets more inputs in.
    let input = [
        input.get(..1).unwrap_or_default(),
        &(input.len() as u32).to_be_bytes()[1..],
        input.get(4..).unwrap_or_default(),
    ]
    .concat();
    let Ok(message) = Message::decode(Bytes::from(input)) else { return };
    assert_eq!(Message::decode(message.encode()).as_ref(), Ok(&message));
    let answers = [s6a::Vector::from_answer(&message).err(), s6a::Subscription::from_answer(&message).err()];
    for fault in [s6a::Request::parse(&message).err(), cx::Request::parse(&message).err()]
        .into_iter()
        .chain(answers)
        .flatten()
    {
        assert_eq!(
            Message::decode(node().refuse(&message, &fault).encode()).and_then(|answer| answer.outcome()),
            Ok(fault.outcome)
        );
    }
}

pub fn diameter_seeds() -> Vec<Vec<u8>> {
    let request = s6a::Request { imsi: "001010000000001".into(), command: s6a::Command::PurgeUe }
        .to_message(&node(), "realm");
    let ambr = s6a::Ambr { uplink_bps: 1, downlink_bps: 2 };
    let subscription = s6a::Subscription {
        msisdn: Some("123".into()),
        ambr,
        apns: vec![s6a::Apn { name: "internet".into(), qci: 9, priority: 1, ambr }],
    };
    let vector = s6a::Vector { rand: [1; 16], xres: vec![2; 8], autn: [3; 16], kasme: [4; 32] };
    let answer = node().answer(
        &request,
        holdline_diameter::Outcome::SUCCESS,
        vec![subscription.to_avp(), s6a::Vector::to_avp(&[vector])],
    );
    vec![request.encode().into(), answer.encode().into()]
}

pub fn e2ap(input: &[u8]) {
    assert!(kpm::records(input).ok().is_none_or(|records| !records.is_empty()));
    if let Ok(envelope) = Envelope::decode(input) {
        let fault = envelope.open().map_or_else(|error| envelope.fault(&error), |_| envelope.notice());
        assert!(fault.is_none_or(|fault| envelope.refusal(fault).encode().is_ok()));
    }
}

pub fn e2ap_seeds() -> Vec<Vec<u8>> {
    let files = [
        include_str!("../../../userspace/e2ap/tests/e2ap/pdus.txt"),
        include_str!("../../../userspace/e2ap/tests/e2ap/kpm.txt"),
    ];
    let bytes = |line: &str| {
        (0..line.find(' ').unwrap_or(0))
            .step_by(2)
            .filter_map(|at| u8::from_str_radix(&line[at..at + 2], 16).ok())
            .collect()
    };
    files.iter().flat_map(|file| file.lines().skip(1)).map(bytes).collect()
}

/// Frames, route tables, and the Cell Selector's messages.
pub fn rmr(input: &[u8]) {
    assert!(Frame::length(input).ok().flatten().is_none_or(|length| length <= holdline_rmr::MAX_FRAME_BYTES));
    assert!(
        Frame::decode(input).ok().is_none_or(|frame| frame.trace.len() + frame.payload.len() < input.len())
    );
    assert!(Report::decode(input).is_none_or(|report| report.encode() == input));
    assert!(Decision::decode(input).is_none_or(|decision| decision.encode() == input));
    if let Ok(mut table) = RouteTable::parse(&String::from_utf8_lossy(input), &["me:9"]) {
        assert!(table.next_endpoints(1, -1, "gnb").iter().all(|each| each.contains(':')));
    }
}

pub fn rmr_seeds() -> Vec<Vec<u8>> {
    let (name, mut frame) = (&b"gnb"[..], Vec::new());
    let fields = Frame {
        kind: 1,
        subscription: -1,
        transaction: name,
        meid: name,
        source: name,
        source_ip: name,
        is_call: true,
        call_id: 1,
        trace: name,
        payload: name,
    };
    fields.encode(&mut frame).expect("it fits");
    let table = "newrt|start\nrte|1,me:9|a:1,b:2;c:3\nmse|1|-1|%meid\ndel|2|3\nnewrt|end|3\nmeid_map|start\nmme_ar|d:4|gnb x\nmme_del|x\nmeid_map|end\n";
    vec![frame, table.into(), vec![1, 3, 0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 0, 3, 255, 200]]
}
