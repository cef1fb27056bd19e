//! The `[[gateway.pool]]` tables.

use std::net::SocketAddr;

use holdline_datapath::is_host_address;
use holdline_node::Problem;
use holdline_router::steer::{MAX_POOL_MEMBERS, MAX_POOLS};
use holdline_routes::MAX_NAME_BYTES;
use serde::{Deserialize, Serialize};

use crate::Config;

/// One `[[gateway.pool]]` table.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields)]
pub struct PoolConfig {
    /// What commands, listings and the route API call it.
    pub name: String,
    /// The address and port that senders use.
    pub listen: SocketAddr,
    /// What it serves.
    pub protocol: PoolProtocol,
    /// Each member's own address on the back segment, with its port.
    pub members: Vec<SocketAddr>,
    /// The order of the members for a key with no route; see [`PoolConfig::spread`].
    pub spread: Option<SpreadMode>,
}

/// The `protocol` key.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum PoolProtocol {
    /// SCTP, keyed by association.
    Sctp,
    /// Steered datagrams, keyed by their header.
    Datagram,
}

/// The `spread` key.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum SpreadMode {
    /// Each key has an order of its own.
    Hash,
    /// Every key has the order of the list.
    First,
}

impl PoolConfig {
    /// SCTP defaults to the order of the list, because a pair whose link has broken is safe only while all
    /// packets go to one member.
    pub fn spread(&self) -> SpreadMode {
        self.spread.unwrap_or(if self.protocol == PoolProtocol::Sctp {
            SpreadMode::First
        } else {
            SpreadMode::Hash
        })
    }

    fn name_fault(&self, earlier: &[Self]) -> Option<Fault> {
        let name = &self.name;
        if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
            return Some((format!("{name:?} is not a name"), "use 1 to 64 bytes of printable characters"));
        }
        let is_taken = earlier.iter().any(|other| other.name == *name);
        is_taken.then(|| (format!("another pool is called {name:?}"), "give each its own name"))
    }

    fn listen_fault(&self, earlier: &[Self], config: &Config) -> Option<Fault> {
        let listen = self.listen;
        let mut members = config.pools.iter().flat_map(|pool| &pool.members);
        Some(if !is_usable(listen) {
            let fix = "write the one address and port that senders use, such as \"192.0.2.10:36412\"";
            (format!("nothing can be sent to {listen}"), fix)
        } else if let Some(other) = earlier.iter().find(|other| other.listen == listen) {
            (format!("the pool {:?} has {listen} too", other.name), "change the address or the port")
        } else if members.any(|member| member.ip() == listen.ip()) {
            (format!("{} is a member's own address", listen.ip()), "use an address that no host has")
        } else if self.protocol == PoolProtocol::Datagram && listen.port() == config.port {
            (format!("port {} is the one for heartbeats", config.port), "use another port")
        } else {
            return None;
        })
    }

    fn member_fault(&self, position: usize) -> Option<Fault> {
        let (member, listen) = (self.members[position], self.listen);
        Some(if !is_usable(member) {
            (
                format!("{member} cannot be a member"),
                "write its own address on the back segment, with its port",
            )
        } else if self.members[..position].contains(&member) {
            (format!("{member} is listed twice"), "remove one")
        } else if self.protocol == PoolProtocol::Sctp && member.port() != listen.port() {
            (
                format!("{member} has another port than {listen}"),
                "use the same port, since SCTP is not rewritten",
            )
        } else if self.protocol == PoolProtocol::Datagram && member.is_ipv4() != listen.is_ipv4() {
            (format!("{member} is of another IP family than {listen}"), "use one family throughout the pool")
        } else {
            return None;
        })
    }
}

/// What is wrong, and the fix.
type Fault = (String, &'static str);

/// The kernel knows no scope, so an address that has one would not be found again.
fn is_usable(address: SocketAddr) -> bool {
    is_host_address(address.ip()) && address.port() != 0 && address == (address.ip(), address.port()).into()
}

/// Adds everything that is wrong with the pools of `config`.
pub fn check(config: &Config, problems: &mut Vec<Problem>) {
    if config.pools.len() > MAX_POOLS {
        let message = format!("there are {} pools", config.pools.len());
        problems.push(Problem::new("pool", message, format!("keep at most {MAX_POOLS} on one gateway")));
    }
    for (index, pool) in config.pools.iter().enumerate() {
        let earlier = &config.pools[..index];
        let own = [
            ("name".into(), pool.name_fault(earlier)),
            ("listen".into(), pool.listen_fault(earlier, config)),
        ];
        let members = (0..pool.members.len()).map(|at| (format!("members[{at}]"), pool.member_fault(at)));
        for (key, fault) in own.into_iter().chain(members) {
            problems.extend(
                fault.map(|(message, fix)| Problem::new(format!("pool[{index}].{key}"), message, fix)),
            );
        }
        if !(1..=MAX_POOL_MEMBERS).contains(&pool.members.len()) {
            let (message, fix) =
                (format!("lists {} members", pool.members.len()), format!("list 1 to {MAX_POOL_MEMBERS}"));
            problems.push(Problem::new(format!("pool[{index}].members"), message, fix));
        }
    }
}

#[cfg(test)]
mod tests {
    use holdline_node::ConfigFile;

    use super::*;

    fn complaint(pools: &[(&str, &str, &str, &str)]) -> String {
        let mut text = "[gateway]\nfront = \"a\"\nback = \"b\"\n".to_owned();
        for (name, protocol, listen, members) in pools {
            text += &format!(
                "[[gateway.pool]]\nname = '{name}'\nprotocol = '{protocol}'\nlisten = '{listen}'\nmembers = [{members}]\n"
            );
        }
        let table = ConfigFile::from_text("holdline.toml", &text).unwrap().table("gateway").unwrap();
        table.parse(Config::validate).err().map(|error| error.to_string()).unwrap_or_default()
    }

    #[test]
    fn each_mistake_is_named() {
        let good = ("s1ap", "sctp", "[2001:db8::1]:9", "'10.0.0.1:9'");
        assert_eq!(complaint(&[good]), "");
        for (pool, expected) in [
            (("s1ap", "sctp", "192.0.2.1:9", "'10.0.0.1:9'"), "another pool is called"),
            (("", "sctp", "192.0.2.1:9", "'10.0.0.1:9'"), "is not a name"),
            (("b", "datagram", good.2, "'[fd00::1]:9'"), "has [2001:db8::1]:9 too"),
            (("b", "sctp", "0.0.0.0:9", "'10.0.0.1:9'"), "nothing can be sent"),
            (("b", "sctp", "10.0.0.1:9", "'10.0.0.2:9'"), "a member's own address"),
            (("b", "datagram", "192.0.2.1:7300", "'10.0.0.1:9'"), "for heartbeats"),
            (("b", "sctp", "192.0.2.1:9", ""), "lists 0 members"),
            (("b", "sctp", "192.0.2.1:9", "'10.0.0.1:8'"), "another port"),
            (("b", "sctp", "192.0.2.1:9", "'[fd00::1%2]:9'"), "cannot be a member"),
            (("b", "datagram", "192.0.2.1:9", "'10.0.0.1:8', '10.0.0.1:8'"), "listed twice"),
            (("b", "datagram", "192.0.2.1:9", "'[fd00::1]:8'"), "another IP family"),
        ] {
            let complaint = complaint(&[good, pool]);
            assert!(complaint.contains(expected) && complaint.contains("pool[1]"), "{expected}: {complaint}");
        }
    }
}
