//! Interfaces and routes.

use std::net::IpAddr;

use holdline_datapath::{Interface, Netlink};
use serde_json::Value;

use super::Verdict::{Failure, Warning};
use super::{Findings, output, quoted, sysctl, xdp};
use crate::plain;

/// What fits in a page, with XDP's headroom.
const MAX_XDP_MTU: u32 = 3498;

fn ip(arguments: &[&str]) -> Option<Vec<Value>> {
    serde_json::from_str(&output("ip", &[&["-json"], arguments].concat())?).ok()
}

impl Findings {
    pub(super) async fn links(&mut self, config: &str, gateway: &Value, replica: &Value, user_plane: &Value) {
        let all = async { Netlink::connect()?.interfaces().await }.await.unwrap_or_default();
        let keys = [
            (gateway, "front"),
            (gateway, "back"),
            (replica, "interface"),
            (user_plane, "access"),
            (user_plane, "network"),
        ];
        let [front, back, own, ..] = keys.map(|(table, key)| {
            let name = table[key].as_str().filter(|&name| name != "lo")?;
            let found = self.interface(&all, name, key)?;
            if key != "interface" {
                self.hook(
                    config,
                    &found,
                    table["hook"].as_str().unwrap_or("auto"),
                    !table[format!("{key}_vlan")].is_null(),
                );
            }
            Some(found)
        });
        if let Some((front, back)) = front.zip(back) {
            let found = format!("{} on {}, {} on {}", front.mtu, front.name, back.mtu, back.name);
            self.add(
                "MTU",
                back.mtu >= front.mtu,
                Warning,
                found,
                format!("ip link set {} mtu {}", quoted(&back.name), front.mtu),
            );
        }
        if let Some(own) = own {
            self.return_route(&own, &replica["gateways"]);
        }
    }

    fn interface(&mut self, all: &[Interface], name: &str, key: &str) -> Option<Interface> {
        let check = format!("{name} link");
        let Ok(found) = Interface::named(all, name, key) else {
            self.add(
                &check,
                false,
                Failure,
                "no Ethernet interface has this name",
                format!("ip -brief link  # and set `{key}` to one of them"),
            );
            return None;
        };
        let Some(link) = ip(&["link", "show", "dev", name]).and_then(|mut links| links.pop()) else {
            self.add(&check, false, Warning, "not checked, since ip is missing", "apt-get install iproute2");
            return Some(found);
        };
        let is_up = link["flags"].as_array().is_some_and(|flags| flags.contains(&"LOWER_UP".into()));
        self.add(
            &check,
            is_up,
            Failure,
            if is_up { "up" } else { "down, or with no carrier" },
            format!("ip link set {} up", quoted(name)),
        );
        Some(found)
    }

    fn hook(&mut self, config: &str, interface: &Interface, hook: &str, is_tagged: bool) {
        let (name, word) = (&interface.name, quoted(&interface.name));
        let can = xdp::can_redirect(interface.index).unwrap_or(false);
        let uses_xdp = hook == "xdp" || (hook == "auto" && can && !interface.is_virtual);
        let found = format!(
            "the driver {} XDP; {} is used",
            if can { "runs" } else { "does not run" },
            if uses_xdp { "XDP" } else { "TCX" }
        );
        self.add(
            &format!("{name} XDP"),
            can || !uses_xdp,
            Failure,
            found,
            format!("editor {config}  # and set hook = \"tcx\" in the table that names {word}"),
        );
        if uses_xdp {
            let found = format!("{}; XDP takes up to {MAX_XDP_MTU}", interface.mtu);
            self.add(
                &format!("{name} MTU"),
                interface.mtu <= MAX_XDP_MTU,
                if hook == "xdp" { Failure } else { Warning },
                found,
                format!("ip link set {word} mtu 1500"),
            );
        }
        let check = format!("{name} offloads");
        let Some(features) = output("ethtool", &["--show-features", name]) else {
            self.add(
                &check,
                false,
                Warning,
                "not checked, since ethtool is missing",
                "apt-get install ethtool",
            );
            return;
        };
        // LRO merges frames beyond repair, and XDP cannot see a tag that the card has taken off.
        let harmful = [
            ("large-receive-offload: on", "lro", true),
            ("rx-vlan-offload: on", "rxvlan", uses_xdp && is_tagged),
        ];
        let on: Vec<_> = harmful
            .iter()
            .filter(|(line, _, matters)| *matters && features.contains(line))
            .map(|(_, flag, _)| *flag)
            .collect();
        let found =
            if on.is_empty() { "none that does harm".into() } else { format!("{} on", on.join(" and ")) };
        self.add(
            &check,
            on.is_empty(),
            Failure,
            found,
            format!("ethtool -K {word} {} off", on.join(" off ")),
        );
    }

    fn return_route(&mut self, interface: &Interface, gateways: &Value) {
        let (name, word, gateway) = (&interface.name, quoted(&interface.name), plain(&gateways[0]));
        let Some(routes) =
            ip(&[if gateway.contains(':') { "-6" } else { "-4" }, "route", "show", "table", "all"])
        else {
            return;
        };
        let through: Vec<_> =
            routes.iter().filter(|route| route["dev"] == **name && route["gateway"].is_string()).collect();
        let found = through
            .iter()
            .map(|route| format!("{} via {}", plain(&route["dst"]), plain(&route["gateway"])))
            .reduce(|all, next| all + ", " + &next);
        // Replacing a default route could cut the operator off.
        let fix = if routes.iter().any(|route| route["dst"] == "default") {
            format!("ip route add CLIENTS via {} dev {word}  # for each prefix of clients", quoted(&gateway))
        } else {
            format!("ip route add default via {} dev {word}", quoted(&gateway))
        };
        // Several gateways share a floating address, which the config does not name.
        let address = |value: &Value| plain(value).parse::<IpAddr>().ok();
        let is_right = through
            .iter()
            .any(|route| !gateways[1].is_null() || address(&route["gateway"]) == address(&gateways[0]));
        let (verdict, found) = match found {
            None => (Failure, format!("no route leaves by {name} through a gateway")),
            Some(found) if is_right => (Warning, found),
            Some(found) => (Warning, format!("{found}; replies are lost unless that is also {gateway}")),
        };
        self.add("return route", is_right, verdict, found, fix);

        let mode = sysctl("ipv4/conf/all/rp_filter").max(sysctl(&format!("ipv4/conf/{name}/rp_filter")));
        let takes_anyone = mode != 1 || through.iter().any(|route| route["dst"] == "default");
        let found = if takes_anyone {
            mode.to_string()
        } else {
            format!("strict, so clients with no route through {name} are dropped unseen")
        };
        self.add(
            "rp_filter",
            takes_anyone,
            Warning,
            found,
            format!("sysctl -w {}", quoted(&format!("net/ipv4/conf/{name}/rp_filter=2"))),
        );
    }
}
