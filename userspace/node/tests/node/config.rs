use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use holdline_node::{ConfigError, ConfigFile, NodeConfig, Problem};
use proptest::prelude::*;
use serde::Deserialize;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Proxy {
    front: String,
    back: String,
    #[serde(default)]
    mode: Mode,
    #[serde(default)]
    limit: u16,
    #[serde(default)]
    service: Vec<Service>,
}

#[derive(Debug, Default, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Mode {
    #[default]
    Lead,
    Race,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Service {
    listen: SocketAddr,
    replicas: Vec<IpAddr>,
}

impl Proxy {
    fn validate(&self) -> Vec<Problem> {
        let mut problems = Vec::new();
        if self.front.is_empty() {
            problems.push(Problem::new("front", "is empty", "name an interface"));
        }
        for (index, service) in self.service.iter().enumerate() {
            if service.replicas.is_empty() {
                problems.push(Problem::new(format!("service[{index}].replicas"), "is empty", "list one"));
            }
            for (position, _) in service.replicas.iter().enumerate().filter(|(_, each)| each.is_loopback()) {
                let key = format!("service[{index}].replicas[{position}]");
                problems.push(Problem::new(key, "is a loopback address", "name another host"));
            }
        }
        problems
    }
}

const GOOD: &str = r#"[proxy]
front = "eth0"
back = "eth1"
mode = "race"
limit = 7

[[proxy.service]]
listen = "192.0.2.1:80"
replicas = [
    "10.0.0.1",
    "10.0.0.2",
]

[[proxy.service]]
listen = "[2001:db8::1]:80"
replicas = ["10.0.0.3"]
"#;

fn load(text: &str) -> Result<Option<Proxy>, ConfigError> {
    let file = ConfigFile::from_text("a.toml", text)?;
    file.expect_only(&["node", "proxy"])?;
    file.table("proxy").map(|table| table.parse(Proxy::validate)).transpose()
}

fn edited(edits: &[(&str, &str)]) -> ConfigError {
    load(&edits.iter().fold(GOOD.to_owned(), |text, (from, to)| text.replacen(from, to, 1))).unwrap_err()
}

fn places(error: &ConfigError) -> Vec<(usize, &str)> {
    error.diagnostics().iter().map(|each| (each.line.unwrap(), each.problem.key_path.as_str())).collect()
}

#[test]
fn a_good_table_loads() {
    let proxy = load(GOOD).unwrap().unwrap();
    assert_eq!((&*proxy.front, &*proxy.back, proxy.mode, proxy.limit), ("eth0", "eth1", Mode::Race, 7));
    assert_eq!(proxy.service[1].listen.to_string(), "[2001:db8::1]:80");
}

#[test]
fn each_mistake_names_file_line_key_and_fix() {
    for (from, to, start, fix) in [
        ("front", "frnot", "a.toml:2: proxy.frnot: unknown key", "did you mean `front`?"),
        ("front", "Front", "a.toml:2: proxy.Front: unknown key", "did you mean `front`?"),
        ("limit", "zzz", "a.toml:5: proxy.zzz: unknown key", "front, back, mode, limit, service"),
        ("back = \"eth1\"", "", "a.toml:1: proxy.back: missing key", "add `back = ...`"),
        ("race", "rase", "a.toml:4: proxy.mode: \"rase\" is not one", "did you mean \"race\"?"),
        ("race", "x", "a.toml:4: proxy.mode: ", "one of \"lead\", \"race\""),
        ("= 7", "= 70000", "a.toml:5: proxy.limit: 70000 is not", "from 0 to 65535"),
        ("= 7", "= \"7\"", "a.toml:5: proxy.limit: \"7\" is not", "without quotes"),
        ("2.1:80", "2.1", "a.toml:8: proxy.service[0].listen: \"192.0.2.1\"", "an address and a port"),
        ("0.0.2", "0.0.2/24", "a.toml:11: proxy.service[0].replicas[1]: ", "an address alone"),
        ("10.0.0.2", "::1", "a.toml:11: proxy.service[0].replicas[1]: is a loopback", "another host"),
        ("[\"10.0.0.3\"]", "\"10.0.0.3\"", "a.toml:16: proxy.service[1].replicas: ", "square brackets"),
        ("\"eth0\"", "eth0", "a.toml:2: front: not valid TOML", "quotes"),
        ("\"eth0\"", "“eth0”", "a.toml:2: front: not valid TOML", "curly quotes"),
        ("back =", "front =", "a.toml:3: front: not valid TOML", "only one"),
        ("[proxy]", "[porxy]", "a.toml:1: porxy: unknown table", "did you mean [proxy]?"),
        ("[proxy]", "x = 1\n[proxy]", "a.toml:1: x: key outside any table", "[node], [proxy]"),
    ] {
        let error = edited(&[(from, to)]);
        let text = error.to_string();
        assert!(text.starts_with(start), "{text}");
        assert_eq!(error.diagnostics().len(), 1, "{text}");
        assert!(error.diagnostics()[0].problem.fix.contains(fix), "{text}");
    }
}

#[test]
fn single_brackets_on_a_list_of_tables_are_explained() {
    let error = load("[proxy]\nfront = 'a'\nback = 'b'\n[proxy.service]\nreplicas = []").unwrap_err();
    assert_eq!(places(&error), [(4, "proxy.service")]);
    assert!(error.to_string().contains("double brackets"), "{error}");
}

#[test]
fn all_problems_are_reported_at_their_own_places() {
    let error = edited(&[
        ("back", "bakc"),
        ("race", "x"),
        ("2.1:80", "2.1"),
        ("0.0.1", "x"),
        ("0.0.2", "y"),
        ("10.0.0.3", "::1"),
    ]);
    assert_eq!(
        places(&error),
        [
            (3, "proxy.bakc"),
            (4, "proxy.mode"),
            (8, "proxy.service[0].listen"),
            (10, "proxy.service[0].replicas[0]"),
            (11, "proxy.service[0].replicas[1]"),
            (16, "proxy.service[1].replicas[0]"),
        ]
    );
}

#[test]
fn one_mistake_is_not_reported_twice() {
    assert_eq!(places(&edited(&[("10.0.0.3", "x")])), [(16, "proxy.service[1].replicas[0]")]);
    assert_eq!(places(&edited(&[("\"eth0\"", "0")])), [(2, "proxy.front")]);
    assert_eq!(places(&load("[proxy]").unwrap_err()), [(1, "proxy.front"), (1, "proxy.back")]);
}

#[test]
fn a_flood_of_problems_is_cut_short() {
    let keys: String = (0..500).map(|number| format!("key{number} = 1\n")).collect();
    let text = load(&format!("[proxy]\n{keys}")).unwrap_err().to_string();
    assert_eq!(text.matches("unknown key").count(), 50);
    assert!(text.ends_with("only the first 50 problems are shown"));
}

#[test]
fn node_has_defaults_and_paths_start_at_the_file() {
    let node = |text| NodeConfig::load(&ConfigFile::from_text("/etc/x/a.toml", text).unwrap());
    assert_eq!(node("").unwrap(), NodeConfig::default());
    assert_eq!(node("[node]\nrun_dir = 'run'").unwrap().run_dir, Path::new("/etc/x/run"));
    assert_eq!(places(&node("[node]\n\ndata_dir = ''").unwrap_err()), [(3, "node.data_dir")]);
}

proptest! {
    #[test]
    fn any_damage_gives_a_config_or_a_problem_on_a_real_line(
        edits in prop::collection::vec((0..GOOD.len(), 0..12_usize, "[a-z0-9\"'=.,`\\[\\]{}\n é]{0,3}"), 1..4),
    ) {
        let mut characters: Vec<char> = GOOD.chars().collect();
        for (start, length, replacement) in edits {
            let range = start.min(characters.len())..(start + length).min(characters.len());
            characters.splice(range, replacement.chars());
        }
        let text = String::from_iter(characters);
        if let Err(error) = load(&text) {
            prop_assert!(!error.diagnostics().is_empty());
            for each in error.diagnostics() {
                prop_assert!(each.line.is_some_and(|line| line <= text.lines().count()), "{error}");
                prop_assert!(!each.problem.fix.is_empty());
            }
        }
    }
}
