use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::{NODE_TABLE, Site, fails, holdline, succeeds};

#[test]
fn check_takes_the_file_before_or_after_the_verb_and_touches_nothing() {
    let site = Site::new();
    let file = site.path("h.toml").display().to_string();
    for args in [["check", "-c", &file], ["-c", &file, "check"]] {
        assert_eq!(succeeds(holdline(&args)), format!("{file}: ok; roles: none\n"));
    }
    assert_eq!(fs::read_dir(&site.0).unwrap().count(), 2);
}

#[test]
fn check_and_run_report_every_problem_and_create_nothing() {
    let site = Site::new();
    site.configure("rundir = 'x'\n\n[nodes]\n");
    for verb in ["check", "run"] {
        fails(
            site.holdline(&[verb]),
            &["h.toml:5: node.rundir: unknown key", "h.toml:7: nodes: unknown table"],
        );
    }
    assert_eq!(fs::read_dir(&site.0).unwrap().count(), 2);
}

#[test]
fn a_file_saved_on_windows_loads_and_keeps_its_line_numbers() {
    let site = Site::new();
    let save = |text: &str| {
        let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        fs::write(site.path("h.toml"), text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
            .unwrap();
    };
    save(NODE_TABLE);
    succeeds(site.holdline(&["check"]));
    save(&NODE_TABLE.replace("data_dir", "data_dri"));
    fails(site.holdline(&["check"]), &["h.toml:3: node.data_dri", "did you mean `data_dir`?"]);
}

#[test]
fn unusable_files_are_named_with_a_fix() {
    let site = Site::new();
    fs::set_permissions(site.path("secret"), Permissions::from_mode(0o644)).unwrap();
    fs::write(site.path("data"), "").unwrap();
    fails(site.holdline(&["check"]), &["h.toml:3: node.data_dir", "h.toml:4: node.secret_file", "chmod 600"]);
    fs::remove_file(site.path("secret")).unwrap();
    fails(site.holdline(&["check"]), &["h.toml:4: node.secret_file", "No such file", "openssl rand"]);
    fs::remove_file(site.path("h.toml")).unwrap();
    fails(site.holdline(&["check"]), &["h.toml: cannot be read", "-c FILE"]);
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let site = Site::new();
    let output = site.holdline(&["check"]).stdout(writer).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
}
