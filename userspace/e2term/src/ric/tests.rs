//! The machine in virtual time, with no association behind it: what it sends is counted as `unsent`.

use holdline_e2ap::*;
use holdline_rft::Subscription;
use holdline_rft::link::{WINDOW, Wishes};
use holdline_sctp::Endpoint;
use proptest::prelude::*;

use super::*;

const NODE: AssociationId = AssociationId(1);
const OID: &str = "1.2.3";

struct Bench {
    ric: Ric,
    endpoint: Endpoint,
    parcels: Vec<Parcel>,
}

fn setup() -> Message {
    let node = NodeId::gnb(Plmn::from_digits("00101").unwrap(), 7);
    let functions = vec![Function::new(FunctionId(2), OID, b"").unwrap()].into();
    SetupRequest {
        transaction: TransactionId(0),
        node,
        functions,
        components: vec![Component::ng("amf").unwrap()].into(),
    }
    .into()
}

fn admit(instance: u16) -> Message {
    let (request, admitted) = (RequestId::new(1, instance), vec![Admitted::new(1)].into());
    SubscriptionResponse { request, function: FunctionId(2), admitted, not_admitted: None }.into()
}

fn indication() -> Indication {
    let (request, function, kind) = (RequestId::new(1, 1), FunctionId(2), IndicationType::Insert);
    Indication {
        request,
        function,
        action: 1,
        sequence: None,
        kind,
        header: vec![],
        message: vec![1],
        call_process: None,
    }
}

impl Bench {
    /// A node, and one subscription that it has yet to answer.
    fn new() -> Self {
        let config: Config =
            serde_json::from_str(r#"{"listen": "10.0.0.1:36421", "xapps": "10.0.0.1:1", "lease_s": 60}"#)
                .unwrap();
        let endpoint = Endpoint::new(config.listen, <_>::default(), [0; 32]).unwrap();
        let mut bench = Self { ric: Ric::new(&config), endpoint, parcels: Vec::new() };
        bench.ric.books.addresses.insert(NODE, config.listen);
        bench.receive(setup());
        bench.wish(1, 1, Subscription::new(OID, b"t").insert(b""));
        bench
    }

    fn receive_bytes(&mut self, payload: Vec<u8>) {
        let event = Event::Message(NODE, holdline_sctp::Message { stream: 0, ppid: PPID, payload });
        self.ric.on_event(&mut Context::new(&mut self.endpoint, &mut self.parcels), event);
    }

    fn receive(&mut self, message: impl Into<Message>) {
        self.receive_bytes(message.into().encode().unwrap());
    }

    fn tell(&mut self, member: u8, link: Link) {
        let input = Input::Link(([10, 0, 0, member], 1).into(), link);
        self.ric.on_input(&mut Context::new(&mut self.endpoint, &mut self.parcels), input);
    }

    fn wish(&mut self, member: u8, pool: u8, wish: Subscription) {
        let (xapp, pool) = (format!("x{pool}"), ([10, 9, 0, pool], 1).into());
        self.tell(member, Link::Wish(Wishes { xapp, pool, is_stateless: false, subscriptions: vec![wish] }));
    }

    fn run(&mut self, ms: u64) {
        let end = self.endpoint.now() + Time::from_millis(ms);
        while let Some(deadline) = self.ric.deadline().filter(|&deadline| deadline <= end) {
            self.endpoint.advance(deadline.max(self.endpoint.now()));
            self.ric.on_deadline(&mut Context::new(&mut self.endpoint, &mut self.parcels));
        }
        self.endpoint.advance(end);
    }

    fn states(&self) -> Vec<String> {
        self.ric.status().nodes[0]
            .subscriptions
            .iter()
            .map(|each| format!("{} x{}", each.state, each.members))
            .collect()
    }
}

#[test]
fn equal_wishes_merge_across_members_and_xapps_until_their_leases_end() {
    let mut bench = Bench::new();
    let wish = Subscription::new(OID, b"t").insert(b"");
    bench.wish(2, 1, wish.clone());
    bench.wish(3, 2, Subscription { node: Some("gnb_001_01_00000007".into()), ..wish.clone() });
    bench.wish(4, 3, Subscription { node: Some("another".into()), ..wish.clone() });
    bench.wish(5, 3, Subscription::new(OID, b"no action"));
    bench.receive(admit(1));
    assert_eq!((bench.states(), bench.ric.counters.refused), (vec!["active x3".to_owned()], 1));
    bench.receive(indication());
    assert_eq!(
        bench.parcels.iter().map(|parcel| parcel.to.to_string()).collect::<Vec<_>>(),
        ["10.9.0.1:1", "10.9.0.2:1"]
    );
    bench.run(59_000);
    bench.wish(2, 1, wish);
    bench.run(59_000);
    assert_eq!(bench.states(), ["active x1"]);
    bench.run(2000);
    assert_eq!(bench.states(), ["deleting x0"]);
}

#[test]
fn a_subscription_that_is_ignored_or_refused_is_asked_for_again() {
    let mut bench = Bench::new();
    bench.run(5500);
    assert_eq!(bench.states(), ["deleting x1"]);
    bench.run(5500);
    let (request, cause) = (RequestId::new(1, 2), Cause::Request(RequestCause::SystemNotReady));
    bench.receive(SubscriptionFailure { request, function: FunctionId(2), cause, diagnostics: None });
    assert_eq!(bench.states(), ["refused: Request(SystemNotReady) x1"]);
    bench.run(5500);
    bench.receive(admit(3));
    assert_eq!(bench.states(), ["active x1"]);
}

#[test]
fn a_message_is_repeated_until_answered_and_its_control_is_sent_once() {
    let mut bench = Bench::new();
    bench.receive(indication());
    bench.run(250);
    assert_eq!(bench.parcels.len(), 4, "at 0, 50, 100 and 200 ms");
    let Link::Deliver(ticket, _) = bench.parcels[0].link else { panic!("not a delivery") };
    let replies =
        vec![Reply::control(&indication(), b"", b"go").unwrap(), Reply::new(kind::CONTROL, *b"junk")];
    (1..3).for_each(|member| bench.tell(member, Link::Answer(ticket, replies.clone())));
    bench.run(1000);
    assert_eq!((bench.parcels.len(), bench.ric.counters.controls, bench.ric.counters.refused), (4, 1, 1));
}

#[test]
fn the_outcome_of_a_control_reaches_each_xapp_that_used_its_request_id() {
    let mut bench = Bench::new();
    bench.wish(2, 2, Subscription::new(OID, b"t").insert(b""));
    bench.receive(indication());
    for parcel in std::mem::take(&mut bench.parcels) {
        let Link::Deliver(ticket, _) = parcel.link else { panic!("not a delivery") };
        bench.tell(1, Link::Answer(ticket, vec![Reply::control(&indication(), b"", b"go").unwrap()]));
    }
    let Indication { request, function, .. } = indication();
    bench.receive(ControlAck { request, function, call_process: None, outcome: None });
    assert_eq!(
        bench.parcels.iter().map(|parcel| parcel.to.to_string()).collect::<Vec<_>>(),
        ["10.9.0.1:1", "10.9.0.2:1"]
    );
}

#[test]
fn a_silent_xapp_costs_a_bounded_and_counted_number_of_messages() {
    let mut bench = Bench::new();
    (0..WINDOW + 10).for_each(|_| bench.receive(indication()));
    assert_eq!((bench.ric.counters.shed, bench.ric.status().unanswered as u64), (10, WINDOW));
    bench.run(5100);
    assert_eq!((bench.ric.counters.expired, bench.ric.status().unanswered), (WINDOW, 0));
}

proptest! {
    #[test]
    fn damaged_pdus_leave_a_machine_that_serves(damage in prop::collection::vec((0..3usize, 0..60usize, any::<u8>()), 1..30)) {
        let mut bench = Bench::new();
        for (which, at, byte) in damage {
            let mut pdu = [setup(), admit(1), indication().into()][which].encode().unwrap();
            let at = at % pdu.len();
            pdu[at] = byte;
            bench.receive_bytes(pdu);
        }
        bench.receive(setup());
        let before = bench.parcels.len();
        bench.receive(indication());
        prop_assert_eq!(bench.parcels.len(), before + 1);
    }
}
