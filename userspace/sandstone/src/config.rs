//! The `[sandstone]` table.

use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use holdline_node::{Problem, text};
use serde::Deserialize;

use crate::peer::Settings;
use crate::{Layout, Profile};

const MAX_REGIONS: usize = 16;
const MAX_NAME_BYTES: usize = 64;
const MAX_HOMES: usize = 1024;
const MAX_SUPER_PEERS: usize = 64;
const MAX_PASSWORD_BYTES: u64 = 512;

/// The `[sandstone]` table. An empty one gives a durable store of one peer, with no sockets.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    /// Where other peers reach this one.
    pub listen: Option<SocketAddr>,
    /// Where Redis clients connect.
    pub resp: Option<SocketAddr>,
    /// A file with the password for Redis clients.
    pub resp_password_file: Option<PathBuf>,
    /// Every region, in the same order on every peer.
    pub regions: Vec<String>,
    /// This peer's region; may be left out when there is only one.
    pub region: Option<String>,
    /// This peer's site within its region.
    pub site: String,
    /// The peers to register with. One that is listed here also acts as a super peer.
    pub super_peers: Vec<SocketAddr>,
    /// Rules that give keys a home region.
    pub home: Vec<Home>,
    /// Into how many strips the ID space is cut.
    pub strips: u32,
    /// The paper's L: over how many peers each backup of a range is spread.
    pub recovery_factor: u32,
    /// Where records are kept.
    pub engine: EngineKind,
    /// The memory engine's limit.
    pub memory_mib: u32,
    /// The silence after which a peer is declared down.
    pub fail_after_ms: u32,
    /// How long a peer stays down before others take over its slots.
    pub replace_after_s: u32,
    /// How long a restarted peer waits for holders that may have newer data than its own.
    pub wait_for_holders_s: u32,
}

/// One `[[sandstone.home]]` rule.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields)]
pub struct Home {
    /// What a key, or its part in braces, starts with.
    pub prefix: String,
    /// The region with two of the three copies.
    pub region: String,
}

/// The storage engines.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum EngineKind {
    /// On disk, under `data_dir`.
    Fjall,
    /// In memory only.
    Memory,
}

impl Default for Config {
    fn default() -> Self {
        let timers = Settings::default();
        Self {
            listen: None,
            resp: None,
            resp_password_file: None,
            regions: vec!["default".into()],
            region: None,
            site: "default".into(),
            super_peers: Vec::new(),
            home: Vec::new(),
            strips: 4096,
            recovery_factor: 3,
            engine: EngineKind::Fjall,
            memory_mib: 1024,
            fail_after_ms: timers.fail_after.as_millis() as u32,
            replace_after_s: timers.replace_after.as_secs() as u32,
            wait_for_holders_s: timers.wait_for_holders.as_secs() as u32,
        }
    }
}

impl Config {
    /// The name of the table.
    pub const TABLE: &str = "sandstone";

    /// Everything wrong with the table.
    pub fn validate(&self) -> Vec<Problem> {
        let mut problems = [self.check_addresses(), self.check_regions(), self.check_resp()].concat();
        let ranges = [
            ("strips", self.strips, 16..=65_536),
            ("recovery_factor", self.recovery_factor, 1..=16),
            ("memory_mib", self.memory_mib, 1..=1 << 20),
            ("fail_after_ms", self.fail_after_ms, 600..=60_000),
            ("replace_after_s", self.replace_after_s, 1..=u32::MAX),
        ];
        for (key, value, range) in ranges.into_iter().filter(|(_, value, range)| !range.contains(value)) {
            let fix = format!("use a number from {} to {}", range.start(), range.end());
            problems.push(Problem::new(key, format!("{value} is out of range"), fix));
        }
        problems
    }

    fn check_addresses(&self) -> Vec<Problem> {
        let supers =
            self.super_peers.iter().enumerate().map(|(at, address)| (format!("super_peers[{at}]"), address));
        let mut problems: Vec<_> =
            (self.listen.iter().map(|address| ("listen".to_owned(), address)).chain(supers))
                .filter(|(_, address)| {
                    address.ip().is_unspecified() || address.ip().is_multicast() || address.port() == 0
                })
                .map(|(key, address)| {
                    let fix = "write the host's own address and a port, such as \"10.2.0.10:7400\"";
                    Problem::new(key, format!("other peers cannot connect to {address}"), fix)
                })
                .collect();
        if self.listen.is_none() && !self.super_peers.is_empty() {
            problems.push(Problem::new("super_peers", "a peer of a ring needs an address", "set `listen`"));
        }
        if self.super_peers.len() > MAX_SUPER_PEERS {
            let message = format!("has more than {MAX_SUPER_PEERS} entries");
            problems.push(Problem::new("super_peers", message, "list one or two for each region"));
        }
        problems
    }

    fn check_regions(&self) -> Vec<Problem> {
        let mut problems = Vec::new();
        if !(1..=MAX_REGIONS).contains(&self.regions.len()) {
            problems.push(Problem::new(
                "regions",
                "has too few or too many names",
                format!("list 1 to {MAX_REGIONS}"),
            ));
        }
        let regions = self.regions.iter().enumerate().map(|(at, name)| (format!("regions[{at}]"), name));
        for (key, name) in regions.chain([("site".to_owned(), &self.site)]) {
            if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.trim() != name {
                let fix = format!("use 1 to {MAX_NAME_BYTES} characters, with no space at either end");
                problems.push(Problem::new(key, format!("{name:?} is not a usable name"), fix));
            }
        }
        for at in (0..self.regions.len()).filter(|&at| self.regions[..at].contains(&self.regions[at])) {
            problems.push(Problem::new(format!("regions[{at}]"), "is listed twice", "remove it"));
        }
        let choose = format!("use one of {:?}, or add it to `regions` on every peer", self.regions);
        if self.region.is_none() && self.regions.len() > 1 {
            problems.push(Problem::new("region", "is needed when there are several regions", &choose));
        }
        let homes =
            self.home.iter().enumerate().map(|(at, home)| (format!("home[{at}].region"), &home.region));
        for (key, name) in self.region.iter().map(|name| ("region".to_owned(), name)).chain(homes) {
            if !self.regions.contains(name) {
                problems.push(Problem::new(key, format!("{name:?} is not in `regions`"), &choose));
            }
        }
        if self.home.len() > MAX_HOMES {
            problems.push(Problem::new(
                "home",
                format!("has more than {MAX_HOMES} rules"),
                "use shorter prefixes",
            ));
        }
        for (at, home) in self.home.iter().enumerate().take(MAX_HOMES) {
            if self.home[..at].iter().any(|earlier| earlier.prefix == home.prefix) {
                problems.push(Problem::new(
                    format!("home[{at}].prefix"),
                    "has a rule already",
                    "remove one of them",
                ));
            }
        }
        problems
    }

    fn check_resp(&self) -> Vec<Problem> {
        let mut problems: Vec<_> = self.password().err().into_iter().collect();
        let Some(resp) = self.resp else { return problems };
        if !resp.ip().to_canonical().is_loopback() && self.resp_password_file.is_none() {
            let message = format!("{resp} is not a loopback address, so clients need a password");
            problems.push(Problem::new("resp", message, "set `resp_password_file`, or listen on 127.0.0.1"));
        }
        if self.listen == Some(resp) {
            problems.push(Problem::new(
                "resp",
                "is the same address as `listen`",
                "use another port, such as 6379",
            ));
        }
        problems
    }

    /// The password for Redis clients, if there is one.
    pub(crate) fn password(&self) -> Result<Option<String>, Problem> {
        let read = |path: &PathBuf| {
            read_password(path).map_err(|(cause, fix)| {
                Problem::new("resp_password_file", format!("{} {cause}", path.display()), fix)
            })
        };
        self.resp_password_file.as_ref().map(read).transpose()
    }

    fn region_number(&self, name: &str) -> usize {
        self.regions.iter().position(|region| region == name).unwrap_or(0)
    }

    pub(crate) fn layout(&self) -> Layout {
        let layout = Layout::new(self.regions.clone(), self.strips, self.recovery_factor);
        self.home
            .iter()
            .fold(layout, |layout, home| layout.with_home(&home.prefix, self.region_number(&home.region)))
    }

    pub(crate) fn profile(&self, layout: &Layout) -> Profile {
        let address = self.listen.unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into());
        layout.profile(address, self.region.as_ref().map_or(0, |name| self.region_number(name)), &self.site)
    }

    pub(crate) fn settings(&self) -> Settings {
        Settings {
            super_peers: self.super_peers.clone(),
            alone: self.listen.is_none(),
            fail_after: Duration::from_millis(self.fail_after_ms.into()),
            replace_after: Duration::from_secs(self.replace_after_s.into()),
            wait_for_holders: Duration::from_secs(self.wait_for_holders_s.into()),
        }
    }
}

/// An error is a cause and a fix.
fn read_password(path: &Path) -> Result<String, (String, &'static str)> {
    const ONE_LINE: &str = "put the password alone on one line of a text file";
    if !path.is_absolute() {
        return Err(("is not an absolute path".into(), "write the whole path"));
    }
    let content = text::read(path, MAX_PASSWORD_BYTES).map_err(|error| (error.to_string(), ONE_LINE))?;
    if path.metadata().is_ok_and(|file| file.permissions().mode() & 0o077 != 0) {
        return Err(("can be read by other users".into(), "run `chmod 600` on it"));
    }
    match content.trim() {
        "" => Err(("is empty".into(), ONE_LINE)),
        lines if lines.contains(['\r', '\n']) => Err(("has several lines".into(), ONE_LINE)),
        password => Ok(password.to_owned()),
    }
}
