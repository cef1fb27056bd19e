use holdline_rft::link::{CHANNEL, Link, Ticket};
use holdline_rft::status::State;

use super::*;

/// Makes a context with a count of 1, and gives the places of its primary and its backup.
fn holders(members: &[Member<Counter>], addresses: &[SocketAddr]) -> [usize; 2] {
    Peer::connect(addresses[0]).ask(COUNT, "site");
    wait_for("the context", || {
        members.iter().map(status).all(|status| (status.contexts, status.unsettled) == (1, 0))
    });
    let holders = block_on(members[0].contexts(None)).unwrap().remove(0).holders;
    [0, 1].map(|rank| addresses.iter().position(|&address| address == holders[rank]).unwrap())
}

fn delivery(number: u64, kind: i32) -> Vec<u8> {
    Link::Deliver(Ticket { series: 1, number }, Message { kind, node: "site".into(), payload: Vec::new() })
        .encode()
}

#[test]
fn a_panic_stops_one_member_and_is_answered_so_that_it_is_not_sent_to_the_next() {
    let (members, addresses) = group(3, |_| {});
    let [primary, backup] = holders(&members, &addresses);
    block_on(async {
        let (sender, mut receiver) =
            holdline_steered::bind("127.0.0.1:0".parse().unwrap(), CHANNEL, &secret()).await.unwrap();
        sender.send(addresses[primary], 0, &delivery(0, POISON)).await.unwrap();
        assert_eq!(
            Link::decode(&receiver.recv().await.unwrap().body),
            Some(Link::Answer(Ticket { series: 1, number: 0 }, vec![]))
        );
        assert_eq!(
            members[primary].stopped().await.unwrap_err().to_string(),
            "the handler panicked: poisoned"
        );
    });
    assert_eq!(status(&members[primary]).state, State::Failed);
    wait_for("promotion", || block_on(members[backup].contexts(None)).unwrap()[0].role == Role::Primary);
    assert_eq!(Peer::connect(addresses[backup]).ask(COUNT, "site"), "2 Primary");
}

#[test]
fn an_overloaded_primary_sheds_with_a_count_and_its_backup_steps_in() {
    const SENT: u64 = 3000;
    let (members, addresses) = group(2, |config| config.queue = 1000);
    let [primary, backup] = holders(&members, &addresses);
    block_on(async {
        let (sender, _) =
            holdline_steered::bind("127.0.0.1:0".parse().unwrap(), CHANNEL, &secret()).await.unwrap();
        for number in 0..SENT {
            sender.send(addresses[primary], 0, &delivery(number, SLOW)).await.unwrap();
        }
    });
    wait_for("word of the overload", || status(&members[backup]).members[primary].state == "overloaded");
    assert_eq!(Peer::connect(addresses[backup]).ask(COUNT, "site"), "2 Backup");
    wait_for("each message to be handled or counted", || {
        let counters = status(&members[primary]).counters;
        counters.as_primary + counters.shed_queue + counters.shed_socket >= SENT
    });
    assert!(status(&members[primary]).counters.shed_queue > 0);
    wait_for("the backup's update", || Peer::connect(addresses[primary]).ask(SLOW, "site") == "2 Primary");
}

#[test]
fn a_member_that_leaves_hands_over_what_it_has_not_replicated() {
    let (members, addresses) = group(2, |config| config.replicate_ms = 500);
    let [primary, backup] = holders(&members, &addresses);
    let mut peer = Peer::connect(addresses[primary]);
    (0..9).for_each(|_| drop(peer.ask(COUNT, "site")));
    block_on(members[primary].leave()).unwrap();
    wait_for(
        "a group of one",
        || matches!(status(&members[backup]), Status { state: State::Serving, members, .. } if members.len() == 1),
    );
    assert_eq!(Peer::connect(addresses[backup]).ask(COUNT, "site"), "11 Primary");
}

#[test]
fn a_reply_that_is_too_long_is_counted_and_its_message_is_still_answered() {
    let (members, addresses) = group(1, |_| {});
    block_on(async {
        let (sender, mut receiver) =
            holdline_steered::bind("127.0.0.1:0".parse().unwrap(), CHANNEL, &secret()).await.unwrap();
        sender.send(addresses[0], 0, &delivery(0, LARGE)).await.unwrap();
        let answer = tokio::time::timeout(PATIENCE, receiver.recv()).await.unwrap().unwrap();
        assert_eq!(
            Link::decode(&answer.body),
            Some(Link::Answer(Ticket { series: 1, number: 0 }, vec![Reply::new(ANSWER, "small")]))
        );
    });
    assert_eq!(status(&members[0]).counters.unsent, 1);
}
