use holdline_node::ConfigFile;

const MEMBER: &str = "[rft]\nlisten = '10.2.0.20:7600'\n";
const TERMINATION: &str = "[e2term]\nlisten = '10.9.0.1:36421'\nxapps = '10.2.0.10:7700'\n";

fn check(text: &str) -> Result<(), String> {
    let file = ConfigFile::from_text("h.toml", text).unwrap();
    let checked = match file.table("rft") {
        Some(table) => table.parse(holdline_xapps::validate).map(drop),
        None => file.table("e2term").unwrap().parse(holdline_e2term::Config::validate).map(drop),
    };
    checked.map_err(|error| error.to_string())
}

#[test]
fn each_mistake_is_named_with_its_line() {
    check(&format!("{MEMBER}xapp = 'kpm-monitor'\n[rft.settings]\nslice = 1")).unwrap();
    check(TERMINATION).unwrap();
    for (table, line, phrase) in [
        (MEMBER, "xapp = 'mine'", "is not built in"),
        (MEMBER, "backups = 8\nxapp = 'cell-selector'", "must be from 0 to 7"),
        (MEMBER, "members = ['[::1]:1']\nxapp = 'cell-selector'", "IP family"),
        (MEMBER, "members = ['10.0.0.1:1', '10.0.0.1:1']\nxapp = 'cell-selector'", "twice"),
        (
            MEMBER,
            "gateways = ['10.2.0.1']\nterminations = ['10.2.0.10:1']\nxapp = 'cell-selector'",
            "needs `pool`",
        ),
        (MEMBER, "rmr_routes = 'seed.rt'\nxapp = 'cell-selector'", "absolute"),
        (MEMBER, "settings = { period = 1 }\nxapp = 'kpm-monitor'", "unknown field `period`"),
        (MEMBER, "settings = { measurements = ['é'] }\nxapp = 'kpm-monitor'", "PrintableString"),
        (TERMINATION, "partner = '10.2.0.11:7500'", "go together"),
        (TERMINATION, "plmn = '1'", "5 or 6 digits"),
        (TERMINATION, "takeover_ms = 1", "must be from 15"),
    ] {
        let error = check(&format!("{table}{line}")).unwrap_err();
        let place = format!("h.toml:{}:", table.lines().count() + 1);
        assert!(error.starts_with(&place) && error.contains(phrase), "{line}: {error}");
    }
}
