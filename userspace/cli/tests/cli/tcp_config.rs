//! Wrong `[gateway]` and `[replica]` tables.

use crate::{Site, fails, succeeds};

const GATEWAY: &str = "[gateway]\nfront = 'eth0'\nback = 'eth1'\n[[gateway.service]]\nname = 'web'\n\
                       listen = '192.0.2.10:80'\nreplicas = ['10.2.0.10', '10.2.0.11']\n";
const REPLICA: &str = "[replica]\ninterface = 'eth0'\ngateways = ['10.2.0.1']\n";

#[test]
fn each_mistake_names_its_line_key_and_fix_and_changes_nothing() {
    let site = Site::new();
    for table in [GATEWAY, REPLICA] {
        site.configure(table);
        succeeds(site.holdline(&["check"]));
    }
    let nine = (1..=9).map(|host| format!("'10.2.0.{host}'")).collect::<Vec<_>>().join(", ");
    let mistakes = [
        (GATEWAY, "'eth1'", "'eth0'", "h.toml:7: gateway.back", "two interfaces"),
        (GATEWAY, "'eth1'", "'eth1'\nhook = 'tc'", "h.toml:8: gateway.hook", "tcx"),
        (GATEWAY, "'eth1'", "'eth1'\nevict_ms = 20", "h.toml:8: gateway.evict_ms", "between 40 and"),
        (GATEWAY, "'eth1'", "'eth1'\nback_vlan = 4095", "h.toml:8: gateway.back_vlan", "between 1 and 4094"),
        (GATEWAY, "10:80", "10", "h.toml:10: gateway.service[0].listen", "port"),
        (GATEWAY, "192.0.2.10", "0.0.0.0", "h.toml:10: gateway.service[0].listen", "clients connect to"),
        (GATEWAY, "192.0.2.10", "10.2.0.10", "h.toml:10: gateway.service[0].listen", "no host has"),
        (GATEWAY, "0.11", "0.10", "h.toml:11: gateway.service[0].replicas[1]", "remove one"),
        (GATEWAY, "'10.2.0.10', '10.2.0.11'", &nine, "h.toml:11: gateway.service[0].replicas", "1 to 8"),
        (GATEWAY, "replicas", "replica", "h.toml:11: gateway.service[0].replica", "`replicas`"),
        (REPLICA, "'eth0'", "'../all'", "h.toml:6: replica.interface", "ip link"),
        (REPLICA, "'10.2.0.1'", "", "h.toml:7: replica.gateways", "1 to 4"),
        (REPLICA, "10.2.0.1", "224.0.0.18", "h.toml:7: replica.gateways[0]", "its own address"),
    ];
    for (table, right, wrong, place, fix) in mistakes {
        site.configure(&table.replace(right, wrong));
        for verb in ["check", "run"] {
            fails(site.holdline(&[verb]), &[place, fix]);
        }
        assert!(!site.path("run").exists(), "{wrong} left a run_dir");
    }
}
