//! A quick fixed set of seeds. `scripts/planted-bugs` shows that they catch bugs.

use holdline_router_sim::Replicas;

#[test]
fn the_first_seeds_pass_and_go_through_every_kind_of_trouble() {
    let tally = holdline_router_sim::run_all(0..2000).unwrap_or_else(|failure| panic!("{failure}"));
    assert!(tally.evictions > 500 && tally.promotions > 100 && tally.adoptions > 500, "{tally}");
    assert!(tally.differences > 200 && tally.lost_to_difference > 20, "{tally}");
    assert!(tally.resumed_unwitnessed + tally.lost_unwitnessed > 0, "{tally}");
}

/// Two gateways that choose one term, a socket lost under an older term, a slow lead with no successor, a follower that
/// is equal only to a stale checkpoint, a new lead whose window a late packet closes, two adoptions in one tick, a FIN
/// that waits behind bytes to resend, and a follower that is one byte short.
#[test]
fn differing_replicas_are_not_spliced_or_left_hanging_in_rare_takeovers() {
    for seed in [14_152, 15_367, 21_222, 28_051, 30_487, 31_491, 38_732, 44_840, 79_096, 94_968] {
        holdline_router_sim::run_with(seed, Replicas::Differing, false)
            .unwrap_or_else(|failure| panic!("{failure}"));
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..20 {
        assert_eq!(
            holdline_router_sim::run(seed, false).unwrap(),
            holdline_router_sim::run(seed, false).unwrap()
        );
    }
}

#[test]
fn a_fin_acknowledged_only_by_an_old_segment_is_resent_and_answered() {
    holdline_router_sim::run_with(99_483, Replicas::Uncompared, false)
        .unwrap_or_else(|failure| panic!("{failure}"));
}

#[test]
fn a_second_takeover_believes_an_ack_for_bytes_that_only_an_evicted_lead_had_sent() {
    holdline_router_sim::run_with(28_051, Replicas::Uncompared, false)
        .unwrap_or_else(|failure| panic!("{failure}"));
}

#[test]
fn an_adoption_that_was_left_half_done_is_not_finished_by_an_evicted_replica() {
    holdline_router_sim::run_with(74_034, Replicas::Uncompared, false)
        .unwrap_or_else(|failure| panic!("{failure}"));
}

#[test]
fn a_vacancy_is_filled_although_the_clients_first_answer_is_lost() {
    holdline_router_sim::run_with(9754, Replicas::Equal, false).unwrap_or_else(|failure| panic!("{failure}"));
}

#[test]
fn a_client_that_is_probed_after_a_takeover_is_still_acknowledged() {
    holdline_router_sim::run_with(38_123, Replicas::Equal, false)
        .unwrap_or_else(|failure| panic!("{failure}"));
}
