//! Five daemons.

use std::thread;

use holdline_lab::Recipe;

use super::*;

/// A starved test machine must not pass for a dead peer.
const PATIENT: &str = "fail_after_ms = 6000";

fn ring(settings: &[&str]) -> (Lab, Vec<&'static str>) {
    let lab = empty_lab();
    StoreLab { store_config: settings.iter().map(|&line| line.into()).collect() }.up(&lab).unwrap();
    (lab, StoreLab::hosts(None))
}

fn copies(lab: &Lab, hosts: &[&str]) -> u64 {
    hosts.iter().map(|host| lab.status(host).unwrap()["sandstone"]["keys"].as_u64().unwrap()).sum()
}

#[test]
fn the_demo_survives_a_power_cut_a_lost_region_and_an_erased_disk() {
    let story = succeeds(holdline(&["demo", "sandstone", "--store-config", PATIENT]));
    assert!(story.contains("No acknowledged write was lost"), "{story}");
}

#[test]
fn killing_every_peer_in_mid_write_loses_nothing_acknowledged() {
    let (lab, hosts) = ring(&[]);
    let key = |host: &str, number: usize| format!("{host}:{number}").into_bytes();
    let acknowledged: Vec<Vec<usize>> = thread::scope(|scope| {
        let write = |host| {
            let mut client = Client::connect(&lab, host).unwrap();
            let replies = (0..).map_while(|number| {
                Some((number, client.call(&[b"SET", &key(host, number), b"kept"]).ok()?))
            });
            replies.filter(|(_, reply)| reply.is_ok()).map(|(number, _)| number).collect()
        };
        let writers: Vec<_> = hosts.iter().map(|host| scope.spawn(move || write(host))).collect();
        let busy = wait_for("some writes", || copies(&lab, &hosts) > 1500);
        hosts.iter().for_each(|host| lab.kill(host).unwrap());
        busy.unwrap();
        writers.into_iter().map(|writer| writer.join().unwrap()).collect()
    });
    lab.start_together(&hosts).unwrap();
    StoreLab::settle(&lab, &hosts).unwrap();
    assert!(acknowledged.concat().len() > 400);
    let mut client = Client::connect(&lab, hosts[4]).unwrap();
    for (host, numbers) in hosts.iter().zip(acknowledged) {
        for number in numbers {
            assert_eq!(client.call(&[b"GET", &key(host, number)]).unwrap(), value("kept"), "{host}:{number}");
        }
    }
}

#[test]
fn three_copies_remain_as_peers_leave_and_are_removed() {
    let (lab, hosts) = ring(&["[[sandstone.home]]", "prefix = '00101'", "region = 'west'"]);
    let key = |number: usize| format!("profile:{{00101{number}}}");
    let mut client = Client::connect(&lab, "east-b").unwrap();
    for number in 0..200 {
        wait_for("a write", || client.call(&[b"SET", key(number).as_bytes(), b"kept"]).unwrap().is_ok())
            .unwrap();
    }
    let place = lab.holdline_json("east-b", &["store", "locate", &key(0)]).unwrap();
    assert_eq!([0, 1, 2].map(|copy| place["holders"][copy]["region"].clone()), ["west", "west", "east"]);

    assert!(succeeds(store(&lab, "east-a", &["leave"])).contains("left the ring"));
    assert_eq!(copies(&lab, &["east-a"]), 0);
    let dead = StoreLab::address(&lab, 3).unwrap().to_string();
    StoreLab::settle(&lab, &hosts[1..]).unwrap();
    fails(store(&lab, "east-b", &["remove", "10.9.9.9:1"]), &["no peer"]);
    lab.kill("west-a").unwrap();
    let rest = ["east-b", "east-c", "west-b"];
    StoreLab::settle(&lab, &rest).unwrap();
    succeeds(store(&lab, "east-b", &["remove", &dead]));
    wait_for("three copies of each key", || copies(&lab, &rest) == 600).unwrap();
    assert_eq!(succeeds(store(&lab, "west-b", &["peers"])).lines().count(), 4);
    assert_eq!(lab.run("west-b", ["redis-cli", "--scan"]).unwrap().lines().count(), 200);
}

#[test]
fn a_lone_store_becomes_a_ring_that_admits_only_its_own_kind() {
    let (lab, recipe) = (empty_lab(), StoreLab::default());
    recipe.wire(&lab).unwrap();
    lab.start_holdline("east-a", "[sandstone]\nregions = ['east', 'west']\nregion = 'east'").unwrap();
    succeeds(store(&lab, "east-a", &["put", "old", "from the lone store"]));
    lab.kill("east-a").unwrap();
    let table = |index| recipe.table(&lab, index).unwrap();
    lab.start_holdline("east-a", &table(0)).unwrap();

    lab.start_holdline("east-b", &format!("{}recovery_factor = 2", table(1))).unwrap();
    let secret = fs::read(lab.secret_file()).unwrap();
    fs::write(lab.secret_file(), "77".repeat(32)).unwrap();
    lab.start_holdline("east-c", &table(2)).unwrap();
    fs::write(lab.secret_file(), secret).unwrap();
    for (host, cause) in [("east-b", "other ring settings"), ("east-c", "another secret")] {
        wait_for(cause, || lab.holdline(host, &["status"]).unwrap().contains(cause)).unwrap();
        assert_eq!(lab.status(host).unwrap()["sandstone"]["state"], "joining");
    }

    lab.start_holdline("west-b", &table(4)).unwrap();
    StoreLab::settle(&lab, &["east-a", "west-b"]).unwrap();
    lab.kill("east-a").unwrap();
    assert_eq!(succeeds(store(&lab, "west-b", &["get", "old"])), "from the lone store");
}
