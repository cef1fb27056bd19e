//! What `status` and `flow list` say, as JSON has it.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use holdline_datapath::Error;
use holdline_datapath::gateway::{Hook, Maps};
use holdline_router::Instant;
use holdline_router::gateway::{Compare, Duty, Flow, Output, Peer, Phase, Seat, Service};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::health::Reports;
use crate::kernel::{self, Census};
pub use crate::pools::report::{MemberStatus, PoolStatus, RouteStatus};
pub use crate::protection::{Coverage, CoverageCounts, Departure, Protection};
use crate::protection::{Roster, Standing};
use crate::seats::Seats;
use crate::{CompareMode, Config, OutputMode};

/// The most connections in one listing, which keeps it within a control message.
pub const MAX_LISTED: usize = 100_000;

/// The gateway's part of `status --json`.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Status {
    /// The gateway as a whole.
    pub gateway: GatewayStatus,
    /// Its services, in the order of the file, and then those that are being removed.
    pub services: Vec<ServiceStatus>,
    /// Its pools, in the order of the file.
    pub pools: Vec<PoolStatus>,
}

/// The gateway as a whole.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct GatewayStatus {
    /// Where the programs run.
    pub hook: Hook,
    /// The interface that faces clients.
    pub front: String,
    /// The interface that faces replicas.
    pub back: String,
    /// Established connections.
    pub connections: u64,
    /// The size of the table.
    pub max_connections: u32,
    /// The silence that costs a replica the lead.
    pub suspect_ms: u32,
    /// Counts by reason, under `passed`, `handled`, `dropped` and `events`.
    pub counters: BTreeMap<String, BTreeMap<String, u64>>,
    /// The state of the two interfaces, by name: `up`, `no-carrier`, `down` or `missing`.
    #[serde(default)]
    pub interfaces: BTreeMap<String, String>,
}

/// One service.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct ServiceStatus {
    /// Its name; once it is out of the file, its address.
    pub name: String,
    /// What clients connect to.
    pub listen: SocketAddr,
    /// Whose bytes go to the client.
    pub output: OutputMode,
    /// Established connections.
    pub connections: u64,
    /// Its replicas, in the order in which they lead.
    pub replicas: Vec<ReplicaStatus>,
    /// What is compared before another replica takes over.
    #[serde(default = "compare_of_older_releases")]
    pub compare: CompareMode,
    /// What its connections can still survive.
    #[serde(default)]
    pub protection: Protection,
}

fn compare_of_older_releases() -> CompareMode {
    CompareMode::None
}

/// One replica of one service.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct ReplicaStatus {
    /// Its own address.
    pub address: IpAddr,
    /// Whether it is usable.
    pub state: ReplicaState,
    /// Its link address, which the programs' log lines name it by.
    pub mac: Option<String>,
    /// The age of its last heartbeat.
    pub heartbeat_age_ms: Option<u64>,
    /// The connections that it is a member of.
    pub connections: u64,
    /// The connections, of any service, that its host has been evicted from.
    pub evictions: u64,
    /// The points at which the shims on its host have seen their groups' output differ, if it reports.
    #[serde(default)]
    pub divergences: Option<u64>,
    /// The latest that one of them has seen.
    #[serde(default)]
    pub last_divergence: Option<String>,
    /// The connections of this service that it has left because its output was not the lead's.
    #[serde(default)]
    pub differences: u64,
    /// The latest of them.
    #[serde(default)]
    pub last_difference: Option<LastDifference>,
}

/// The last time that a replica's output was not the lead's.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct LastDifference {
    /// How long ago it was.
    pub age_ms: u64,
    /// The connection's client.
    pub client: SocketAddr,
    /// The output differs at or after this byte.
    pub offset: u64,
    /// `evicted_differed` or `evicted_short`.
    pub cause: String,
}

/// Whether a replica is usable.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum ReplicaState {
    /// It takes new connections.
    Up,
    /// It beats, and has yet to set the service up.
    Joining,
    /// It has no recent heartbeat.
    Down,
    /// It keeps its connections and takes no more.
    Draining,
    /// It is leaving its connections.
    Removing,
    /// It beats, and nothing on it listens for the service. It is still offered new connections.
    #[serde(rename = "no-server")]
    NoServer,
}

/// The answer to `flow list --json`.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct FlowList {
    /// The connections, by service and client.
    pub flows: Vec<FlowStatus>,
    /// How many more there were than [`MAX_LISTED`].
    pub omitted: u64,
}

/// One connection.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct FlowStatus {
    /// The client's address and port.
    pub client: SocketAddr,
    /// The service's name.
    pub service: String,
    /// `established`, `closing` or `learning`.
    pub state: String,
    /// The member whose bytes go to the client. There is none while it is being replaced, nor with `race`
    /// output that is not compared.
    pub lead: Option<IpAddr>,
    /// The replicas that could carry the connection on.
    pub members: Vec<IpAddr>,
    /// How far the slowest member's output trails the client.
    pub lag_bytes: u32,
    /// The time since the client was last heard from.
    pub idle_ms: u32,
    /// How many more failures it can survive: its members on live hosts, less one.
    #[serde(default)]
    pub survives: Option<u32>,
    /// How much of its output is compared.
    #[serde(default)]
    pub coverage: Option<Coverage>,
    /// The members that this gateway has evicted from it.
    #[serde(default)]
    pub departures: Vec<Departure>,
}

/// Everything that a report is made from.
pub(crate) struct Source<'a> {
    pub maps: &'a Maps,
    pub config: &'a Config,
    pub seats: &'a Seats,
    pub reports: &'a watch::Sender<Reports>,
}

impl Source<'_> {
    fn name(&self, listen: SocketAddr) -> String {
        let service = self.config.services.iter().find(|service| service.listen == listen);
        service.map_or_else(|| listen.to_string(), |service| service.name.clone())
    }

    pub fn status(&self, hook: Hook, pools: Vec<PoolStatus>) -> Result<Status, Error> {
        let mut tallies = BTreeMap::new();
        for (&listen, service) in &self.seats.services {
            let roster = self.roster(service)?;
            tallies.insert(listen, (service, roster, Protection::new(&roster)));
        }
        let census = Census::take_visiting(self.maps, |listen, flow| {
            if let Some((_, roster, protection)) = tallies.get_mut(&listen) {
                protection.add(&Standing::of(flow, roster), roster);
            }
        })?;
        let mut services = Vec::new();
        for (listen, (service, _, protection)) in tallies {
            services.push(self.service(listen, service, &census, protection)?);
        }
        let position = |listen| self.config.services.iter().position(|service| service.listen == listen);
        services.sort_by_key(|service| position(service.listen).unwrap_or(usize::MAX));
        let gateway = GatewayStatus {
            hook,
            front: self.config.front.clone(),
            back: self.config.back.clone(),
            connections: census.total,
            max_connections: self.config.max_connections,
            suspect_ms: self.config.suspect_ms,
            counters: self.maps.counters.all(),
            interfaces: BTreeMap::new(),
        };
        Ok(Status { gateway, services, pools })
    }

    fn roster(&self, service: &Service) -> Result<Roster, Error> {
        let mut roster = Roster { compares: service.compare == Compare::Bytes, ..Roster::default() };
        for (index, seat) in (0..).zip(&service.seats) {
            let Some(address) = self.seats.address(seat) else { continue };
            let peer = self.maps.peers.get(&seat.peer.into())?.unwrap_or_default();
            roster.addresses[usize::from(index)] = Some(address);
            roster.listed.put(index, seat.duty != Duty::Leaving);
            roster.live.put(index, !self.is_down(heartbeat_age_ms(&peer)));
        }
        Ok(roster)
    }

    fn service(
        &self,
        listen: SocketAddr,
        service: &Service,
        census: &Census,
        protection: Protection,
    ) -> Result<ServiceStatus, Error> {
        let mut replicas = Vec::new();
        for (index, seat) in (0..).zip(&service.seats) {
            let Some(address) = self.seats.address(seat) else { continue };
            let peer = self.maps.peers.get(&seat.peer.into())?.unwrap_or_default();
            let heartbeat_age_ms = heartbeat_age_ms(&peer);
            let difference = self.maps.differences.get(&kernel::difference_key(listen, seat))?;
            // Read after the peer, since a replica reports before it says that it is set up.
            let reports = self.reports.borrow();
            let now = std::time::Instant::now();
            let health = reports.current(address, now);
            let state = match self.state(seat, &peer, heartbeat_age_ms) {
                ReplicaState::Up => reports.state(address, listen, now),
                other => other,
            };
            replicas.push(ReplicaStatus {
                address,
                state,
                mac: peer.mac().is_known().then(|| peer.mac().to_string()),
                heartbeat_age_ms,
                connections: census.by_seat.get(&(listen, index)).copied().unwrap_or(0),
                evictions: peer.evictions(),
                divergences: health.map(|health| health.divergences),
                last_divergence: health.and_then(|health| health.last_divergence.clone()),
                differences: difference.map_or(0, |last| last.count),
                last_difference: difference.map(|last| LastDifference {
                    age_ms: holdline_datapath::kernel_ms().saturating_sub(last.at_kernel_ms),
                    client: last.client.into(),
                    offset: last.equal_bytes,
                    cause: last.cause.name().to_owned(),
                }),
            });
        }
        Ok(ServiceStatus {
            name: self.name(listen),
            listen,
            output: if service.output == Output::Race { OutputMode::Race } else { OutputMode::Lead },
            connections: census.by_service.get(&listen).copied().unwrap_or(0),
            replicas,
            compare: if service.compare == Compare::Bytes { CompareMode::Bytes } else { CompareMode::None },
            protection,
        })
    }

    fn is_down(&self, heartbeat_age_ms: Option<u64>) -> bool {
        heartbeat_age_ms.is_none_or(|age| age > self.config.evict_ms.into())
    }

    fn state(&self, seat: &Seat, peer: &Peer, heartbeat_age_ms: Option<u64>) -> ReplicaState {
        match seat.duty {
            Duty::Leaving => ReplicaState::Removing,
            _ if self.is_down(heartbeat_age_ms) => ReplicaState::Down,
            Duty::Draining => ReplicaState::Draining,
            _ if peer.is_ready_for(seat) => ReplicaState::Up,
            _ => ReplicaState::Joining,
        }
    }

    /// The connections of the service called `only`, or of all.
    pub fn flows(&self, only: Option<&str>) -> Result<FlowList, Error> {
        let now = Instant::from_ms(self.maps.now_ms()?);
        let mut services = BTreeMap::new();
        for (&listen, service) in &self.seats.services {
            services.insert(listen, (self.name(listen), service.output, self.roster(service)?));
        }
        services.retain(|_, (name, ..)| only.is_none_or(|only| only == name));
        let mut list = FlowList::default();
        self.maps.live.for_each(|key, flow| {
            let Some((name, output, roster)) = services.get(&key.service.into()) else { return };
            if list.flows.len() == MAX_LISTED {
                list.omitted += 1;
                return;
            }
            let address = |slot| roster.addresses[usize::from(flow.seating().seat(slot))];
            let has_lead = (*output == Output::Lead || roster.compares) && !flow.is_vacant();
            let standing = Standing::of(flow, roster);
            list.flows.push(FlowStatus {
                client: key.client.into(),
                service: name.clone(),
                state: state_name(flow).into(),
                lead: address(flow.lead()).filter(|_| has_lead),
                members: flow.members().iter().filter_map(address).collect(),
                lag_bytes: flow.lag_bytes(),
                idle_ms: flow.idle_ms(now),
                survives: Some(standing.survives(roster)),
                coverage: Some(standing.coverage),
                departures: standing.departures(roster),
            });
        })?;
        list.flows.sort_by(|a, b| (&a.service, a.client).cmp(&(&b.service, b.client)));
        Ok(list)
    }
}

fn heartbeat_age_ms(peer: &Peer) -> Option<u64> {
    peer.mac().is_known().then(|| holdline_datapath::kernel_ms().saturating_sub(peer.beat_at_kernel_ms()))
}

fn state_name(flow: &Flow) -> &'static str {
    match flow.phase() {
        Phase::Established if flow.is_closing() => "closing",
        Phase::Established => "established",
        _ => "learning",
    }
}
