//! The manual, against the program.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use clap::Parser;

use crate::{Site, succeeds};

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

fn pages() -> Vec<(PathBuf, String)> {
    let root = root();
    let paths = fs::read_dir(root.join("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain(["README.md", "docs/figures/report.md"].map(|page| root.join(page)));
    paths
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"))
        .map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
        .collect()
}

fn blocks<'a>(page: &'a str, language: &str) -> impl Iterator<Item = &'a str> {
    page.split("```")
        .skip(1)
        .step_by(2)
        .filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

#[test]
fn every_config_is_valid() {
    let (site, mut count) = (Site::new(), 0);
    fs::write(site.path("password"), "long enough to be a password").unwrap();
    fs::set_permissions(site.path("password"), std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
    for (_, page) in pages() {
        for config in blocks(&page, "toml") {
            site.configure(&config.replace("/etc/holdline", site.0.path().to_str().unwrap()));
            succeeds(site.holdline(&["check"]));
            count += 1;
        }
    }
    assert!(count > 10);
}

/// The words after `holdline`, up to whatever ends the command in a shell.
fn arguments(line: &str) -> Option<Vec<&str>> {
    let words = line.split_whitespace().skip_while(|&word| word != "holdline");
    Some(
        words
            .take_while(|word| !word.starts_with(['…', '[', '#', '|', '&', '>', '<', ';', '\\']))
            .collect::<Vec<_>>(),
    )
    .filter(|words| words.len() > 1)
}

#[test]
fn every_command_parses() {
    use clap::error::ErrorKind::{
        DisplayHelp, DisplayHelpOnMissingArgumentOrSubcommand, MissingRequiredArgument, MissingSubcommand,
    };
    let mut count = 0;
    for (path, page) in pages() {
        let whole = blocks(&page, "sh")
            .flat_map(str::lines)
            .filter(|line| !line.contains("systemctl") && !line.contains("journalctl"))
            .map(|line| (line, true));
        // Running text may name a command without its arguments.
        let prose: Vec<_> =
            page.split("```").step_by(2).flat_map(|text| text.split('`').skip(1).step_by(2)).collect();
        let named = prose
            .into_iter()
            .filter(|code| code.starts_with("holdline ") && !code.contains(char::is_uppercase))
            .map(|code| (code, false));
        for (words, is_whole) in
            whole.chain(named).filter_map(|(line, is_whole)| Some((arguments(line)?, is_whole)))
        {
            if let Err(error) = holdline_cli::command().try_get_matches_from(&words) {
                let is_short =
                    [DisplayHelpOnMissingArgumentOrSubcommand, MissingRequiredArgument, MissingSubcommand]
                        .contains(&error.kind());
                assert!(
                    error.kind() == DisplayHelp || (is_short && !is_whole),
                    "{}: {words:?}: {error}",
                    path.display()
                );
            }
            count += 1;
        }
    }
    assert!(count > 50);
}

/// The directory of the workspace's package with this name.
fn package(name: &str) -> PathBuf {
    let is_named = |dir: &PathBuf| {
        fs::read_to_string(dir.join("Cargo.toml"))
            .is_ok_and(|text| text.contains(&format!("\nname = {name:?}")))
    };
    let mut dirs =
        ["userspace", "bench"].into_iter().flat_map(|group| fs::read_dir(root().join(group)).unwrap());
    dirs.find_map(|entry| Some(entry.unwrap().path()).filter(is_named)).expect(name)
}

/// Runs a command that only reads, on no input. Of any other, it checks what the command names.
fn check_command(words: &[&str], site: &Site) {
    let after = |flag: &'static str| words.windows(2).filter(move |pair| pair[0] == flag).map(|pair| pair[1]);
    match words {
        [setting, rest @ ..] if setting.contains('=') => check_command(rest, site),
        ["holdline-sctp-echo", ..] => drop(holdline_sctp_pair::EchoServer::try_parse_from(words).unwrap()),
        ["cargo", "build" | "run" | "test", ..] => {
            let packages: Vec<_> = after("-p").map(package).collect();
            assert!(after("--example").all(|name| packages[0].join(format!("examples/{name}.rs")).exists()));
        }
        ["tshark", "-r", _, options @ ..] => {
            let empty_capture = [0xa1b2_c3d4_u32, 0x4_0002, 0, 0, 65_535, 1].map(u32::to_le_bytes).concat();
            fs::write(site.path("empty.pcap"), empty_capture).unwrap();
            let mut tshark = Command::new("tshark");
            tshark.arg("-nr").arg(site.path("empty.pcap"));
            tshark.args(options.iter().map(|word| word.replace("MME", "192.0.2.1")));
            assert!(tshark.output().unwrap().status.success());
        }
        ["jq", options @ ..] => {
            assert!(Command::new("jq").args(options).stdin(Stdio::null()).status().unwrap().success())
        }
        ["sysctl", "-w", setting] => {
            assert!(
                Path::new("/proc/sys").join(setting.split_once('=').unwrap().0.replace('.', "/")).exists()
            )
        }
        ["systemctl", "enable", "--now", unit] => {
            assert!(root().join(format!("contrib/{unit}.service")).exists())
        }
        ["apt-get", "install", made] => check_command(&[made.trim_matches(['$', '(', ')'])], site),
        ["scripts/bench", options @ ..] => {
            holdline_cli::command().try_get_matches_from([&["holdline", "bench"], options].concat()).unwrap();
        }
        ["scripts/fuzz", seconds, targets @ ..] => {
            let list = fs::read_to_string(root().join("bench/fuzz/src/lib.rs")).unwrap();
            assert!(
                seconds.parse::<u32>().is_ok()
                    && targets.iter().all(|name| list.contains(&format!("({name:?},")))
            );
        }
        [script] if script.starts_with("scripts/") => assert!(root().join(script).exists()),
        _ => panic!("no check knows this command"),
    }
}

#[test]
fn every_command_of_another_program_is_checked() {
    let (site, mut count) = (Site::new(), 0);
    for (path, page) in pages() {
        let script = blocks(&page, "sh").collect::<String>().replace("\\\n", " ");
        for line in script.lines().filter(|line| arguments(line).is_none()) {
            let words = shlex::split(line).unwrap();
            for command in words.split(|word| word == "|" || word == "&&").filter(|words| !words.is_empty()) {
                println!("{}: {command:?}", path.display());
                check_command(&command.iter().map(String::as_str).collect::<Vec<_>>(), &site);
                count += 1;
            }
        }
    }
    assert!(count > 20);
}

#[test]
fn the_reference_has_every_command_and_every_link_leads_somewhere() {
    let reference = include_str!("../../../../docs/reference.md");
    for verb in holdline_cli::command().get_subcommands() {
        assert!(reference.contains(&format!("`holdline {}", verb.get_name())), "{verb} is missing");
    }
    let anchor = |heading: &str| {
        heading
            .trim_start_matches(['#', ' '])
            .to_lowercase()
            .replace(' ', "-")
            .replace(|each: char| !each.is_alphanumeric() && each != '-', "")
    };
    for (path, page) in pages() {
        for link in page
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split(')').next())
            .filter(|link| !link.starts_with("http"))
        {
            let (file, fragment) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_heading = || {
                fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && anchor(line) == fragment)
            };
            assert!(target.exists() && (fragment.is_empty() || has_heading()), "{}: {link}", path.display());
        }
    }
}
