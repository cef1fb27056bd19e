//! A quick fixed set of seeds. `scripts/planted-bugs` shows that they catch bugs.

#[test]
fn the_first_seeds_pass_and_go_through_every_kind_of_trouble() {
    let tally = holdline_router_sim::run_all(0..2000).unwrap_or_else(|failure| panic!("{failure}"));
    assert!(tally.evictions > 500 && tally.promotions > 100 && tally.adoptions > 500, "{tally}");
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
    holdline_router_sim::run(99_483, false).unwrap_or_else(|failure| panic!("{failure}"));
}
