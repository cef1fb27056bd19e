//! One peer: its config, `holdline store`, backups and a full disk.

use super::*;
use crate::Site;

const IMSI: &str = "001010000000001";
const K: &str = "465b5ce8b199b49faa5f0a2ee238a6bc";

#[test]
fn an_empty_table_is_a_durable_store() {
    let lab = solo("[sandstone]");
    let run = |args: &[&str]| store(&lab, SOLO, args);
    succeeds(run(&["put", "a key", "-1"]));
    fails(run(&["put", "a key", "2", "--if-absent"]), &["has a value already"]);
    fails(run(&["put", "other", "2", "--if-present"]), &["has no value"]);
    let binary: Vec<u8> = (0..=255).cycle().take(1 << 20).collect();
    let from_file = |bytes: &[u8]| {
        let mut command = run(&["put", "binary"]);
        command.stdin(fs::File::open(lab.write("value", bytes).unwrap()).unwrap());
        command
    };
    succeeds(from_file(&binary));
    fails(from_file(&[&binary[..], b"!"].concat()), &["1 MiB"]);
    fails(run(&["put", &"k".repeat(1025), "v"]), &["the limit is 1024"]);

    lab.kill(SOLO).unwrap();
    lab.start(SOLO).unwrap();
    assert_eq!(succeeds(run(&["get", "a key"])), "-1");
    assert!(run(&["get", "binary"]).output().unwrap().stdout == binary);
    succeeds(run(&["del", "a key"]));
    fails(run(&["get", "a key"]), &["has no value"]);
    fails(run(&["leave"]), &["no other peer"]);
    let status = lab.holdline(SOLO, &["status"]).unwrap();
    assert!(status.contains("serving, 1 of 1 peers up") && status.contains("1 keys"), "{status}");
}

#[test]
fn mistakes_in_the_table_are_named() {
    let site = Site::new();
    for (table, phrases) in [
        ("resp = '0.0.0.0:6379'", &["sandstone.resp", "need a password"][..]),
        ("listen = '0.0.0.0:7400'", &["sandstone.listen", "cannot connect"]),
        ("super_peers = ['10.0.0.1:7400']", &["set `listen`"]),
        ("regions = ['east', 'west']", &["sandstone.region", "is needed"]),
        ("regions = ['east', 'east']\nregion = 'East'", &["listed twice", "\"East\" is not in"]),
        ("[[sandstone.home]]\nprefix = '001'\nregion = 'moon'", &["home[0].region"]),
        ("strips = 0", &["out of range"]),
        ("resp_password_file = '/nonexistent/password'", &["cannot be read"]),
    ] {
        site.configure(&format!("[sandstone]\n{table}\n"));
        fails(site.holdline(&["check"]), phrases);
    }
}

#[test]
fn data_placed_by_other_rules_is_refused_and_kept() {
    let lab = solo("[sandstone]");
    succeeds(store(&lab, SOLO, &["put", "key", "kept"]));
    lab.kill(SOLO).unwrap();
    let refusal = lab.start_holdline(SOLO, "[sandstone]\nstrips = 64").unwrap_err().to_string();
    assert!(refusal.contains("strips 4096") && refusal.contains("store backup"), "{refusal}");
    lab.start_holdline(SOLO, "[sandstone]").unwrap();
    assert_eq!(succeeds(store(&lab, SOLO, &["get", "key"])), "kept");
}

#[test]
fn subscribers_are_hidden_from_clients_and_included_in_a_backup() {
    let lab = solo(RESP_TABLE);
    lab.holdline(SOLO, &["subscriber", "add", IMSI, "--k", K, "--opc", K]).unwrap();
    assert_eq!(lab.run(SOLO, ["redis-cli", "--scan"]).unwrap(), "");
    let mut client = Client::connect(&lab, SOLO).unwrap();
    let content = |number: usize| vec![number as u8; if number < 9 { 1 << 20 } else { number }];
    for number in 0..700 {
        assert_eq!(
            client.call(&[b"SET", number.to_string().as_bytes(), &content(number)]).unwrap(),
            value("OK")
        );
    }
    succeeds(store(&lab, SOLO, &["backup", "saved"]));
    assert_eq!(lab.dir().join("saved").metadata().unwrap().permissions().mode() & 0o777, 0o600);

    lab.add_host("new", "store", &[]).unwrap();
    lab.start_holdline("new", &format!("{RESP_TABLE}strips = 64\nengine = 'memory'")).unwrap();
    let good = fs::read(lab.dir().join("saved")).unwrap();
    let mut flipped = good.clone();
    flipped[5000] ^= 1;
    for (bytes, cause) in
        [(&flipped[..], "is damaged"), (&good[..good.len() - 1], "cut short"), (b"a,b\n", "not a backup")]
    {
        lab.write("bad", bytes).unwrap();
        fails(store(&lab, "new", &["restore", "bad"]), &[cause, "nothing was restored"]);
    }
    assert_eq!(lab.status("new").unwrap()["sandstone"]["keys"], 0);

    succeeds(store(&lab, "new", &["put", "10", "newer"]));
    succeeds(store(&lab, "new", &["restore", "saved", "--keep-existing"]));
    assert_eq!(succeeds(store(&lab, "new", &["get", "10"])), "newer");
    succeeds(store(&lab, "new", &["restore", "saved"]));
    let mut client = Client::connect(&lab, "new").unwrap();
    assert!((0..700).all(
        |number| client.call(&[b"GET", number.to_string().as_bytes()]).unwrap() == value(content(number))
    ));
    assert!(lab.holdline("new", &["subscriber", "show", IMSI]).unwrap().contains(IMSI));
}

#[test]
fn after_a_write_error_the_engine_is_reopened_with_its_data() {
    let lab = empty_lab();
    lab.add_host(SOLO, "store", &[]).unwrap();
    lab.write_config(SOLO, RESP_TABLE).unwrap();
    // With SIGXFSZ ignored, a file size limit makes writes fail where no check could foresee it.
    let wrapper = ["sh", "-c", "trap '' XFSZ; exec \"$@\" 2>/dev/null", "sh"].map(String::from);
    let daemon =
        lab.spawn(SOLO, wrapper.into_iter().chain(lab.holdline_argv(SOLO, &["run"]).unwrap())).unwrap();
    wait_for("the daemon", || lab.holdline(SOLO, &["store", "put", "old", "kept"]).is_ok()).unwrap();
    let limit = |size| lab.run(SOLO, ["prlimit", "--pid", &daemon.id().to_string(), size]).unwrap();

    limit("--fsize=0:");
    fails(store(&lab, SOLO, &["put", "new", "doubtful"]), &["may or may not have happened"]);
    fails(store(&lab, SOLO, &["put", "old", "refused"]), &["storage failed"]);
    limit("--fsize=unlimited:");
    wait_for("writes to be accepted again", || lab.holdline(SOLO, &["store", "put", "new", "1"]).is_ok())
        .unwrap();
    assert_eq!(succeeds(store(&lab, SOLO, &["get", "old"])), "kept");
}

#[test]
fn a_full_disk_fails_the_write_and_loses_nothing() {
    let lab = empty_lab();
    lab.add_host(SOLO, "store", &[]).unwrap();
    let data = lab.host_dir(SOLO).join("data");
    fs::create_dir_all(&data).unwrap();
    let mount = |options| {
        lab.run(SOLO, ["mount", "-t", "tmpfs", "-o", options, "tmpfs", data.to_str().unwrap()]).unwrap()
    };
    mount("size=64m");
    lab.start_holdline(SOLO, RESP_TABLE).unwrap();
    let content = |number: u32| {
        let mut bytes = vec![0; 256 << 10];
        blake3::Hasher::new().update(&number.to_be_bytes()).finalize_xof().fill(&mut bytes);
        bytes
    };
    let mut client = Client::connect(&lab, SOLO).unwrap();
    let mut set = |key: u32, number| client.call(&[b"SET", &key.to_be_bytes(), &content(number)]).unwrap();
    let (accepted, refusal) = (0..300).find_map(|number| Some((number, set(number, number).err()?))).unwrap();
    assert!(accepted > 50 && refusal.contains("is full"), "{accepted}: {refusal}");

    // Another program then takes even the reserve.
    assert!(fs::write(data.join("filler"), vec![1; 64 << 20]).is_err());
    assert!(set(0, 999).is_err());
    wait_for("the status to say so", || lab.holdline(SOLO, &["status"]).unwrap().contains("is full"))
        .unwrap();
    let check = || {
        let mut client = Client::connect(&lab, SOLO).unwrap();
        for number in 0..=accepted {
            let expected = (number < accepted).then(|| content(number));
            assert!(client.call(&[b"GET", &number.to_be_bytes()]).unwrap() == Ok(expected), "key {number}");
        }
    };
    check();

    mount("remount,size=512m");
    wait_for("writes to be accepted again", || set(1000, 0).is_ok()).unwrap();
    lab.kill(SOLO).unwrap();
    lab.start(SOLO).unwrap();
    check();
}
