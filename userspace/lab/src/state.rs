//! The record of a lab, kept on disk so that other processes can use the lab or clear it.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::error::Context;
use crate::{Error, Expectation, Result, Service};

/// The host that holds the bridges. Commands can run there as on any other.
pub const SWITCH: &str = "switch";

const VERSION: u32 = 1;
const FILE_NAME: &str = "lab.json";

/// A bridge. The Nth network of a lab has the addresses `10.N.0.0/24` and `fd00:N::/64`.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Network {
    /// Also the name of the interface on each of its hosts.
    pub name: String,
    /// N, from 1.
    pub subnet: u8,
}

impl Network {
    /// The IPv4 address `10.N.0.number`.
    pub fn v4(&self, number: u8) -> Ipv4Addr {
        Ipv4Addr::new(10, self.subnet, 0, number)
    }

    /// The IPv6 address `fd00:N::number`, which reads with the same digits as the IPv4 one.
    pub fn v6(&self, number: u8) -> Ipv6Addr {
        let same_digits =
            |value: u8| [value / 100, value / 10 % 10, value % 10].into_iter().fold(0, hex_digit);
        Ipv6Addr::new(0xfd00, same_digits(self.subnet), 0, 0, 0, 0, 0, same_digits(number))
    }
}

fn hex_digit(so_far: u16, digit: u8) -> u16 {
    so_far << 4 | u16::from(digit)
}

/// A network namespace.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Host {
    /// Its name in the lab.
    pub name: String,
    /// What it is for, such as `client` or `replica`.
    pub role: String,
    /// Its name as `ip netns` knows it.
    pub netns: String,
    /// Its fixed addresses: IPv4, then IPv6, for each of its networks in turn.
    pub addresses: Vec<IpAddr>,
    /// The networks that it is plugged into.
    pub networks: Vec<String>,
}

#[derive(Debug, Default, Deserialize, Serialize)]
pub(crate) struct State {
    version: u32,
    /// Starts the name of each namespace.
    pub prefix: String,
    /// Whether the lab outlives the process that made it.
    pub standing: bool,
    pub holdline: Option<PathBuf>,
    pub networks: Vec<Network>,
    pub hosts: Vec<Host>,
    /// Network and number of each address that moves between hosts.
    pub floating: Vec<(String, u8)>,
    pub services: Vec<(String, Service)>,
    pub expectations: Vec<Expectation>,
    pub facts: Map<String, Value>,
}

impl State {
    pub fn new(prefix: String) -> Self {
        Self { version: VERSION, prefix, ..Self::default() }
    }

    pub fn load(dir: &Path) -> Result<Self> {
        let state: Self = Self::read(dir)?;
        if state.version != VERSION {
            let message = format!("{} was made by another version of holdline; take it down", dir.display());
            return Err(Error::Invalid(message));
        }
        Ok(state)
    }

    /// Reads as much of the record as `T` asks for.
    pub fn read<T: serde::de::DeserializeOwned>(dir: &Path) -> Result<T> {
        let path = dir.join(FILE_NAME);
        let action = format!("read {}", path.display());
        serde_json::from_slice(&fs::read(&path).doing(&action)?).doing(&action)
    }

    pub fn save(&self, dir: &Path) -> Result<()> {
        let draft = dir.join("lab.json.new");
        let action = format!("write {}", draft.display());
        fs::write(&draft, serde_json::to_vec_pretty(self).doing(&action)?).doing(&action)?;
        fs::rename(&draft, dir.join(FILE_NAME)).doing(&action)
    }

    pub fn host(&self, name: &str) -> Result<&Host> {
        find("host", name, &self.hosts, |host| &host.name)
    }

    pub fn network(&self, name: &str) -> Result<&Network> {
        find("network", name, &self.networks, |network| &network.name)
    }
}

fn find<'a, T>(what: &'static str, name: &str, all: &'a [T], name_of: fn(&T) -> &String) -> Result<&'a T> {
    all.iter().find(|each| name_of(each) == name).ok_or_else(|| Error::Unknown {
        what,
        name: name.to_owned(),
        known: all.iter().map(name_of).cloned().collect(),
    })
}

/// Names become paths, interfaces and words in `ip` commands, so only plain ones will do.
pub(crate) fn check_name(what: &str, name: &str, max_length: usize) -> Result<()> {
    let is_plain = name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.chars().all(|each| each.is_ascii_alphanumeric() || "-_".contains(each));
    if is_plain && name.len() <= max_length {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "{name:?} cannot name a {what}; use up to {max_length} letters, digits, - and _, \
         starting with a letter or digit"
    )))
}
