//! Map layouts, their version, and what the programs cost the verifier.

use holdline_datapath::gateway::Hook;
use holdline_datapath::{Pins, replica, tunnel};
use holdline_router::{LAYOUT_VERSION, gateway};

use crate::harness::{Gateway, isolate};

#[test]
fn a_change_of_size_comes_with_a_new_layout_version() {
    let gateway = [
        size_of::<gateway::Flow>(),
        size_of::<gateway::Service>(),
        size_of::<gateway::Peer>(),
        size_of::<gateway::Settings>(),
    ];
    let replica =
        [size_of::<holdline_router::replica::Connection>(), size_of::<holdline_router::replica::Settings>()];
    assert_eq!((LAYOUT_VERSION, gateway, replica), (1, [544, 72, 80, 80], [120, 24]));
}

#[test]
fn a_replica_keeps_its_pinned_table_and_refuses_one_of_another_layout() {
    isolate();
    let run_dir = tempfile::tempdir().unwrap();
    let (pins, directory) = (Pins::of(run_dir.path(), "replica"), run_dir.path().join("replica-pins"));
    replica::open(Some(&pins), 10).unwrap();
    let kept = replica::open(Some(&pins), 20).map(|(_, capacity)| capacity);
    std::fs::rename(directory.join("v1-live-10"), directory.join("v2-live-10")).unwrap();
    let refused = replica::open(Some(&pins), 10).map(drop);
    let is_intact = directory.join("v2-live-10").exists();
    pins.remove().unwrap();
    assert_eq!(kept.unwrap(), 10);
    assert!(refused.unwrap_err().to_string().contains("layout 2") && is_intact);
}

#[test]
fn the_largest_programs_leave_the_verifier_half_its_budget() {
    let mut gateway = Gateway::new(Hook::Xdp, 10).object;
    for program in ["xdp_back", "tcx_back"] {
        let walked = gateway.verified_instructions(program).unwrap().unwrap();
        assert!(walked < 500_000, "{program}: {walked}");
    }
    // Each start of a user plane waits for the verifier.
    let walked = tunnel::open(None, 10).unwrap().verified_instructions("tcx_device").unwrap().unwrap();
    assert!(walked < 100_000, "{walked}");
}
