//! The adoption of pins, and what the programs cost the verifier. The router's own tests hold each type's layout.

use holdline_datapath::gateway::{self, Hook, Maps};
use holdline_datapath::{Pins, replica, tunnel};
use holdline_router::gateway::{Flow, Output, Service};
use holdline_router::table::FlowKey;
use holdline_router::wire::Endpoint;

use crate::harness::{Gateway, isolate};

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
fn a_gateway_keeps_its_released_services_and_leaves_released_connections_to_be_learned() {
    isolate();
    let run_dir = tempfile::tempdir().unwrap();
    let (pins, directory) = (Pins::of(run_dir.path(), "gateway"), run_dir.path().join("gateway-pins"));
    let (listen, key) = (Endpoint::default(), FlowKey::default());
    let released = Maps::of(&gateway::open(Some(&pins), 10).unwrap()).unwrap();
    released.services.set(&listen, &Service { output: Output::Race, ..Service::default() }).unwrap();
    released.live.set(&key, &Flow::default()).unwrap();
    std::fs::rename(directory.join("v2-live-10"), directory.join("v1-live-10")).unwrap();
    std::fs::remove_file(directory.join("v1-differences")).unwrap();

    let upgraded = gateway::open(Some(&pins), 10).and_then(|object| Maps::of(&object));
    pins.remove().unwrap();
    let upgraded = upgraded.unwrap();
    assert_eq!(upgraded.services.get(&listen).unwrap().unwrap().output, Output::Race);
    assert_eq!(upgraded.live.get(&key).unwrap(), None);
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
