use holdline_diameter::dictionary::*;
use holdline_diameter::s6a::{self, Ambr, Apn, Command, Subscription, Vector};
use holdline_diameter::{Message, Outcome, cx};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::{any_message, node, purge};

#[test]
fn a_message_has_the_layout_of_the_rfc() {
    let mut message = purge(&node("mme", s6a::APPLICATION));
    (message.header.hop_by_hop, message.header.end_to_end) = (1, 2);
    message.avps.0 = vec![USER_NAME.bytes("12345"), RAT_TYPE.u32(1004)];
    let expected = "01000034 c0000141 01000023 00000001 00000002 \
                    00000001 4000000d 31323334 35000000 \
                    00000408 80000010 000028af 000003ec";
    assert_eq!(hex::encode(message.encode()), expected.replace(' ', ""));
}

#[test]
fn a_bad_request_names_the_avp_to_blame() {
    let blame = |change: fn(&mut Vec<_>)| {
        let mut message = purge(&node("mme", s6a::APPLICATION));
        message.avps.0.pop();
        change(&mut message.avps.0);
        let fault = s6a::Request::parse(&message).unwrap_err();
        assert_eq!(fault.avp.unwrap().code, USER_NAME.code);
        fault.outcome
    };
    assert_eq!(blame(|_| ()), Outcome::MISSING_AVP);
    assert_eq!(blame(|avps| avps.push(USER_NAME.bytes("00101}x"))), Outcome::INVALID_AVP_VALUE);
    assert_eq!(
        blame(|avps| avps.extend(vec![USER_NAME.bytes("001010"); 2])),
        Outcome::AVP_OCCURS_TOO_MANY_TIMES
    );
}

#[test]
fn debug_output_has_no_avp_data() {
    assert_eq!(format!("{:?}", KASME.bytes([7; 32])), "KASME (1450) of 32 bytes");
}

fn any_command() -> impl Strategy<Value = Command> {
    prop_oneof![
        any::<([u8; 3], u32, Option<[u8; 30]>)>()
            .prop_map(|(plmn, vectors, resync)| Command::AuthenticationInformation { plmn, vectors, resync }),
        any::<([u8; 3], u32)>().prop_map(|(plmn, flags)| Command::UpdateLocation { plmn, flags }),
        any::<u32>().prop_map(|reason| Command::CancelLocation { mme: "mme".into(), reason }),
        Just(Command::PurgeUe),
    ]
}

proptest! {
    #[test]
    fn messages_survive_the_wire(message in any_message()) {
        prop_assert_eq!(Message::decode(message.encode())?, message);
    }

    #[test]
    fn a_damaged_message_is_refused_or_read_consistently(
        message in any_message(),
        damage in vec(any::<(prop::sample::Index, u8)>(), 0..4),
    ) {
        let mut bytes = message.encode().to_vec();
        for (place, byte) in damage {
            *place.get_mut(&mut bytes) = byte;
        }
        let faults = match Message::decode(bytes.into()) {
            Ok(read) => {
                prop_assert_eq!(&Message::decode(read.encode())?, &read);
                let answers = [Vector::from_answer(&read).err(), Subscription::from_answer(&read).err()];
                [[s6a::Request::parse(&read).err(), cx::Request::parse(&read).err()], answers].concat()
            }
            Err(fault) => vec![Some(fault)],
        };
        for fault in faults.into_iter().flatten() {
            let answer = node("hss", s6a::APPLICATION).refuse(&message, &fault);
            prop_assert_eq!(Message::decode(answer.encode())?.outcome()?, fault.outcome);
        }
    }

    #[test]
    fn s6a_requests_survive_the_wire(imsi in "[0-9]{6,15}", command in any_command()) {
        let request = s6a::Request { imsi, command };
        let bytes = request.to_message(&node("mme", s6a::APPLICATION), "realm").encode();
        prop_assert_eq!(s6a::Request::parse(&Message::decode(bytes)?)?, request);
    }

    #[test]
    fn subscriptions_survive_the_wire(
        msisdn in prop::option::of("[0-9]{1,15}"),
        names in vec("[a-z]{1,9}", 1..4),
        (uplink_bps, downlink_bps, qci, priority) in any::<(u32, u32, u32, u32)>(),
    ) {
        let ambr = Ambr { uplink_bps, downlink_bps };
        let apns = names.into_iter().map(|name| Apn { name, qci, priority, ambr }).collect();
        let subscription = Subscription { msisdn, ambr, apns };
        let hss = node("hss", s6a::APPLICATION);
        let answer = hss.answer(&purge(&hss), Outcome::SUCCESS, vec![subscription.to_avp()]);
        prop_assert_eq!(Subscription::from_answer(&Message::decode(answer.encode())?)?, subscription);
    }
}
