//! Against an eNodeB and phones written apart from the core, on pycrate, and under tshark's eyes.

use std::time::Duration;

use holdline_echo::lab::{K, ONE_HOST, OPC, S1AP, start_single, wire_single};
use holdline_lab::{Lab, Signal, wait_for};
use serde_json::json;

/// The components talk GTP over loopback, and a second agent has a host of its own.
const APART: &str = "[sandstone]\n[hss]\n[echo.agent]\nlisten = '10.9.0.1:36412'\n\
    [echo.mme]\nlisten = '10.1.0.1:7700'\ns11 = '127.0.0.2:2123'\nsgws = ['127.0.0.3:2123']\nguard_ms = 60000\n\
    paging_ms = 60000\n\
    [echo.sgw]\nuser_plane = '10.1.0.1'\nlisten = '127.0.0.3:2123'\npgws = ['127.0.0.4:2123']\n\
    mmes = ['127.0.0.2:2123']\n\
    [echo.pgw]\nlisten = '127.0.0.4:2123'\ndns = ['192.0.2.53', '192.0.2.54']\n";

fn site(tables: &str) -> Lab {
    let lab = Lab::new().unwrap();
    wire_single(&lab).unwrap();
    start_single(&lab, tables, 50).unwrap();
    lab
}

fn site_with_two_agents() -> Lab {
    let lab = site(APART);
    lab.add_host("far", "agent", &[("front", 2)]).unwrap();
    lab.start_holdline("far", "[echo.agent]\nlisten = '10.1.0.2:36412'\nsites = ['10.1.0.1:7700']\n")
        .unwrap();
    lab
}

/// Runs the scenarios of one Python module, and gives how many passed.
fn peer(lab: &Lab, group: &str) -> usize {
    let settings = json!({
        "agents": [S1AP.0.to_string(), "10.1.0.2"],
        "k": format!("{K:x}"),
        "opc": format!("{OPC:x}"),
        "holdline": lab.holdline_argv("core", &[]).unwrap(),
    });
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/echo/python/peer.py");
    let peer = lab.spawn("enb", ["python3", "-B", script, group, &settings.to_string()]).unwrap();
    let finished = peer.wait_up_to(Duration::from_secs(300)).unwrap();
    assert!(finished.status.success(), "{}{}", finished.stdout, finished.stderr);
    finished.stdout.matches("passed ").count()
}

#[test]
fn an_independent_peer_completes_every_procedure_and_tshark_finds_nothing_malformed() {
    let lab = site_with_two_agents();
    let file = lab.dir().join("core.pcapng");
    let path = file.to_str().unwrap();
    let tshark = |filter: &str, field: &str| {
        let argv = ["tshark", "-r", path, "-Y", filter, "-T", "fields", "-e", field];
        let printed = lab.try_run("core", argv).unwrap().stdout;
        printed.split([',', '\n']).filter(|value| !value.is_empty()).map(String::from).collect::<Vec<_>>()
    };
    let capture = lab.spawn("core", ["dumpcap", "-q", "-i", "any", "-w", path]).unwrap();
    wait_for("the capture to start", || file.metadata().is_ok_and(|file| file.len() > 1000)).unwrap();

    assert_eq!(peer(&lab, "procedures"), 13);
    // Packets take a moment to reach the file, and GTP echoes keep it growing.
    let size = file.metadata().unwrap().len();
    wait_for("the capture to catch up", || file.metadata().is_ok_and(|file| file.len() > size + 4000))
        .unwrap();
    capture.signal(Signal::SIGINT);
    capture.wait().unwrap();

    let faulty = "(s1ap || gtpv2 || diameter) && (_ws.malformed || _ws.expert.severity >= warning) && !tcp.analysis.flags";
    assert_eq!(tshark(faulty, "_ws.expert.message"), [""; 0]);
    for (field, wanted) in [
        (
            "gtpv2.message_type",
            &["32", "33", "34", "35", "36", "37", "38", "39", "170", "171", "176", "177"][..],
        ),
        ("diameter.cmd.code", &["316", "317", "318"]),
        (
            "nas_eps.nas_msg_emm_type",
            &["0x42", "0x44", "0x45", "0x46", "0x49", "0x4b", "0x4e", "0x52", "0x55", "0x5d"],
        ),
    ] {
        let seen = tshark(field, field);
        let missing: Vec<_> = wanted.iter().filter(|&kind| !seen.iter().any(|each| each == kind)).collect();
        assert!(missing.is_empty(), "{field} lacks {missing:?}");
    }
}

#[test]
fn ciphers_work_and_bad_input_harms_nobody() {
    let lab = site_with_two_agents();
    assert_eq!(peer(&lab, "guards"), 4);
}

#[test]
fn timers_run_out() {
    let short =
        "guard_ms = 3000\npaging_ms = 2000\nupdate_seconds = 8\ngrace_seconds = 1\npurge_seconds = 1\n";
    assert_eq!(peer(&site(&format!("{ONE_HOST}{short}")), "timers"), 3);
}
