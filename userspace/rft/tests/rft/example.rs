//! The example in the crate's documentation, as the program that it is, spoken to as by an O-RAN SC E2 termination.

use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command};

use holdline_node::control::Client;
use holdline_rft::{e2ap, kind};

use super::*;

struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn the_example_admits_a_hundred_phones_and_stops_cleanly() {
    let (dir, address) = (tempfile::tempdir().unwrap(), addresses(1)[0]);
    let path = |name| dir.path().join(name);
    std::fs::write(path("secret"), "5a".repeat(32)).unwrap();
    std::fs::set_permissions(path("secret"), PermissionsExt::from_mode(0o600)).unwrap();
    let node = "[node]\nrun_dir = 'run'\nsecret_file = 'secret'\n";
    std::fs::write(
        path("h.toml"),
        format!("{node}[rft]\nxapp = 'admission'\nlisten = '{address}'\nrmr = '{address}'\n"),
    )
    .unwrap();
    let program =
        std::env::current_exe().unwrap().parent().unwrap().with_file_name("examples").join("admission");
    let spawned = Command::new(program).arg("-c").arg(path("h.toml")).spawn();
    let mut example = Running(spawned.expect("run `cargo build -p holdline-rft --examples` first"));
    let call = |verb, args: Option<&str>| {
        block_on(Client::new(path("run")).call(verb, args.into())).unwrap_or_default()
    };
    wait_for("it to serve", || call("status", None)["rft"]["state"] == "serving");

    let mut peer = Peer::connect(address);
    let mut ask = |message: &[u8]| {
        let indication = e2ap::Message::from(e2ap::Indication {
            request: e2ap::RequestId::new(123, 4),
            function: e2ap::FunctionId(1),
            action: 1,
            sequence: None,
            kind: e2ap::IndicationType::Insert,
            header: Vec::new(),
            message: message.to_vec(),
            call_process: Some(vec![7]),
        });
        peer.send(Frame { meid: b"gnb", ..Frame::new(kind::INDICATION, &indication.encode().unwrap()) });
        let bytes = peer.receive();
        let answer = Frame::decode(&bytes).unwrap();
        let Ok(e2ap::Message::ControlRequest(control)) = e2ap::Message::decode(answer.payload) else {
            panic!("{answer:?}")
        };
        assert_eq!(
            (answer.kind, answer.meid, control.call_process),
            (kind::CONTROL, &b"gnb"[..], Some(vec![7]))
        );
        control.message == b"ok"
    };
    assert!(ask(b"enter"));
    wait_for("it to be the primary", || call("xapp.show", Some("gnb"))[0]["role"] == "primary");
    assert_eq!((0..120).filter(|_| ask(b"enter")).count(), 99);
    assert!(ask(b"leave") && ask(b"enter") && !ask(b"enter"));
    assert_eq!(call("xapp.show", Some("gnb"))[0]["state"], "Phones(100)");
    assert_eq!(call("reload", None)["pid"], example.0.id());

    assert!(Command::new("sh").args(["-c", &format!("kill {}", example.0.id())]).status().unwrap().success());
    assert!(example.0.wait().unwrap().success());
}
