//! The codec against what pycrate encodes.

use holdline_e2ap::kpm::{self, Value};
use holdline_e2ap::*;
use proptest::prelude::*;

const PDUS: &str = include_str!("pdus.txt");
const KPM: &str = include_str!("kpm.txt");

/// Each line's bytes, and its last word.
fn vectors(text: &str) -> impl Iterator<Item = (Vec<u8>, &str)> {
    text.lines().skip(1).map(|line| {
        let hex = line.split(' ').next().unwrap();
        let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
        (bytes.collect(), line.rsplit(' ').next().unwrap())
    })
}

fn kpm_vector(name: &str) -> Vec<u8> {
    vectors(KPM).find(|(_, each)| *each == name).unwrap().0
}

#[test]
fn every_kind_of_node_and_message_encodes_back() {
    for (bytes, name) in vectors(PDUS) {
        let message = Message::decode(&bytes).unwrap_or_else(|error| panic!("{name}: {error}"));
        assert_eq!(message.encode().unwrap(), bytes, "{message:?}");
        if let Message::SetupRequest(setup) = message {
            assert_eq!(setup.node.to_string(), name);
        }
    }
    assert_eq!(vectors(PDUS).count(), 17);
}

#[test]
fn a_plmn_has_two_or_three_digits_for_its_network() {
    let shown = |digits| Plmn::from_digits(digits).map(|plmn| plmn.to_string());
    assert_eq!([shown("00101"), shown("310041")], [Some("001_01".into()), Some("310_041".into())]);
    assert_eq!([shown("0010"), shown("0010x"), shown("1234567")], [None, None, None]);
}

#[test]
fn kpm_is_written_as_pycrate_writes_it() {
    let names = ["DRB.UEThpDl", "DRB.UEThpUl"];
    assert_eq!(kpm::event_trigger(1000).unwrap(), kpm_vector("trigger"));
    assert_eq!(kpm::node_action(&names, 1000).unwrap(), kpm_vector("action"));
    assert_eq!(kpm::ue_action(&names, 1000, 1).unwrap(), kpm_vector("ue_action"));
    assert_eq!(kpm::indication_header(5).unwrap(), kpm_vector("header"));
    assert_eq!(
        kpm::indication_message(&[(names[0], 1234), (names[1], 70_000)]).unwrap(),
        kpm_vector("counts")
    );
}

#[test]
fn kpm_reports_are_read_for_a_node_and_for_each_kind_of_phone() {
    let values = vec![
        (Some("DRB.UEThpDl".into()), Value::Integer(1234)),
        (Some("DRB.UEThpUl".into()), Value::Real(2.5)),
    ];
    assert_eq!(kpm::records(&kpm_vector("report")).unwrap(), [kpm::Record { ue: None, values }]);
    let records = kpm::records(&kpm_vector("per_ue")).unwrap();
    assert_eq!(
        records.iter().map(|record| record.ue.unwrap()).collect::<Vec<_>>(),
        [1 << 35, 2, 3, 4, 5, 6, 7]
    );
    assert_eq!(
        [&records[0].values[..], &records[1].values].concat(),
        [(Some("#77".into()), Value::Missing), (None, Value::Missing)]
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: ProptestConfig::default().cases * 20, ..ProptestConfig::default() })]

    #[test]
    fn damaged_input_is_read_or_gets_an_answer_that_can_be_sent(which in 0..24usize, edits in prop::collection::vec(any::<(usize, u8)>(), 1..4)) {
        let (mut bytes, _) = vectors(PDUS).chain(vectors(KPM)).nth(which).unwrap();
        let length = bytes.len();
        edits.into_iter().for_each(|(at, byte)| bytes[at % length] = byte);
        prop_assert!(kpm::records(&bytes).ok().is_none_or(|records| !records.is_empty()));
        if let Ok(envelope) = Envelope::decode(&bytes) {
            let fault = envelope.open().map_or_else(|error| envelope.fault(&error), |_| envelope.notice());
            prop_assert!(fault.is_none_or(|fault| envelope.refusal(fault).encode().is_ok()));
        }
    }
}
