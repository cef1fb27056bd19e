//! Equal replicas lose their lead when the evidence of their equality is hardest to come by.

use holdline_lab::tcp::{CLIENT, FRONT, Tcp};
use holdline_lab::wait_for;
use socket2::Socket;

use crate::clients::set_option;
use crate::download::Download;
use crate::rig::{Rig, replica_address};

#[test]
fn comparing_is_turned_on_and_off_under_a_download() {
    let setting = |mode| vec![format!("compare = \"{mode}\"")];
    let mut rig = Rig::wired(Tcp { service_config: setting("none"), ..Tcp::default() }).started();
    let (before, mut download) = (rig.events(), Download::start(&rig));
    let turn = |rig: &mut Rig, mode, download: &mut Download| {
        rig.tcp.service_config = setting(mode);
        rig.lab.write_config("gw0", &rig.gateway_table()).unwrap();
        rig.lab.holdline("gw0", &["reload"]).unwrap();
        assert!(download.goes_on(), "reset on turning to {mode}");
    };
    for mode in ["bytes", "none", "bytes"] {
        turn(&mut rig, mode, &mut download);
        rig.assert_members(download.port, &[0, 1, 2]);
    }
    rig.lab.cut("r0").unwrap();
    assert!(download.goes_on());
    rig.wait_for_members(download.port, &[1, 2]);

    turn(&mut rig, "none", &mut download);
    let lead = if rig.flow(download.port).unwrap()["lead"] == replica_address(1) { 1 } else { 2 };
    rig.lab.cut(&format!("r{lead}")).unwrap();
    assert!(download.goes_on());
    rig.wait_for_members(download.port, &[3 - lead]);
    rig.expect_events(&before, &[("evicted_silent", 2)]);
}

#[test]
fn gateway_and_lead_are_lost_together() {
    let mut rig = Rig::new();
    rig.start_gateway("gw1");
    let (mut idle, mut download) = (rig.connect(), Download::start(&rig));
    rig.lab.cut("gw0").unwrap();
    rig.lab.cut("r0").unwrap();
    idle.ask(1000, 100_000);
    rig.lab.float_to("gw1").unwrap();
    rig.active = "gw1";

    let outcomes = [idle.hear_unless_reset(100_000), download.goes_on()];
    eprintln!("whether the idle connection and the download went on: {outcomes:?}");
    let resumed = outcomes.iter().filter(|&&went_on| went_on).count() as u64;
    let counted = || ["resumed_unwitnessed", "reset_unwitnessed"].map(|name| rig.counter("events", name));
    wait_for("both to be counted", || counted().iter().sum::<u64>() >= 2).unwrap();
    assert_eq!(counted(), [resumed, 2 - resumed]);
}

fn lose_the_lead_on_a_lossy_link(tune: fn(&Socket)) {
    let mut rig = Rig::wired(Tcp::default());
    rig.servers = (0..3).map(|index| rig.serve(index, 128, tune)).collect();
    let rig = rig.started();
    rig.lab.lose(CLIENT, FRONT, 2.0).unwrap();
    let mut download = Download::start(&rig);
    rig.assert_members(download.port, &[0, 1, 2]);
    rig.lab.cut("r0").unwrap();
    let went_on = download.goes_on();
    eprintln!("whether the download went on: {went_on}");
    wait_for("a reset to be counted", || rig.counter("events", "reset_unproven") == u64::from(!went_on))
        .unwrap();
    assert_eq!(rig.counter("events", "evicted_differed"), 0);
}

#[test]
fn a_lossy_download_is_exact_or_reset() {
    lose_the_lead_on_a_lossy_link(|_| {});
}

#[test]
fn a_lossy_download_is_exact_or_reset_with_cubic() {
    lose_the_lead_on_a_lossy_link(|socket| {
        set_option(socket, libc::IPPROTO_TCP, libc::TCP_CONGESTION, b"cubic")
    });
}
