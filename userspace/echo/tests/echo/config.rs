//! Mistakes in `[echo]`.

use holdline_echo::Config;
use holdline_node::ConfigFile;

fn problems(text: &str) -> String {
    let table = ConfigFile::from_text("h.toml", text).unwrap().table(Config::TABLE).unwrap();
    table.parse(Config::validate).err().map(|error| error.to_string()).unwrap_or_default()
}

#[test]
fn the_manuals_configs_are_right() {
    let manual = include_str!("../../../../docs/echo.md");
    let configs: Vec<_> =
        manual.split("```toml\n").skip(1).filter_map(|rest| rest.split("```").next()).collect();
    assert!(configs.len() >= 2);
    configs.into_iter().for_each(|config| assert_eq!(problems(config), "", "{config}"));
}

#[test]
fn each_mistake_is_named() {
    let gateways = "[echo.sgw]\nuser_plane = '192.0.2.1'\n[echo.pgw]\n";
    for (text, phrase) in [
        ("[echo]".to_owned(), "runs nothing"),
        ("[echo.agent]".into(), "echo.agent.sites"),
        ("[echo.agent]\nsites = ['192.0.2.1:7700']\nlink = '192.0.2.2:7500'".into(), "do not make a pair"),
        (format!("{gateways}[echo.mme]\nplmn = '1-01'"), "5 or 6 digits"),
        (format!("{gateways}[echo.mme]\nlisten = '192.0.2.1:7700'\nintegrity = ['EIA0']"), "EIA1 to EIA3"),
        (format!("{gateways}[echo.mme]\nsgws = ['192.0.2.1:2123']"), "echo.mme.s11"),
        (format!("{gateways}pool = '10.45.0.1'"), "echo.pgw.pool"),
        (format!("{gateways}[echo.store]\netcd = ['https://192.0.2.1:2379']"), "ca_file"),
    ] {
        assert!(problems(&text).contains(phrase), "{text}\n{}", problems(&text));
    }
}
