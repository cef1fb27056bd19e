use oxirush_s1ap::s1ap::S1APPDU;
use proptest::prelude::*;

use super::*;

proptest! {
    #![proptest_config(ProptestConfig::with_cases(4000))]

    #[test]
    fn a_damaged_message_is_read_or_gets_a_sound_answer(
        sample in prop::sample::select(crate::fuzz::s1ap_seeds()),
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4),
        cut in prop::option::weighted(0.1, any::<prop::sample::Index>()),
    ) {
        let mut pdu = sample;
        for (at, octet) in damage {
            *at.get_mut(&mut pdu) = octet;
        }
        pdu.truncate(cut.map_or(usize::MAX, |cut| cut.index(pdu.len())));
        if let Some(answer) = decode(&pdu).err().and_then(|refusal| refusal.answer) {
            prop_assert_eq!(S1APPDU::decode(&answer).unwrap().check().unwrap(), []);
        }
    }
}

/// The independent peer checks the others.
#[test]
fn the_notices_that_only_trouble_brings_follow_the_asn1() {
    let network = Network { plmn: Plmn::TEST, group: 1, code: 1, name: "mme".into() };
    for notice in [Notice::Overloaded(true), Notice::Overloaded(false), Notice::NetworkChanged(&network)] {
        assert_eq!(S1APPDU::decode(&notice.encode().unwrap()).unwrap().check().unwrap(), [], "{notice:?}");
    }
}
