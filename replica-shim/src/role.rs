//! Starts the role, and keeps the host in step with what its gateways list.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use holdline_datapath::catalog::{self, Listing, Message, Usage};
use holdline_datapath::replica::{self, Maps};
use holdline_datapath::{Error, Interface, Netlink, Object, Pins};
use holdline_heartbeat::{Edition, Heart, Vitals};
use holdline_node::{BoxFuture, Node, Reply, Role, RoleError, Table};
use holdline_router::Key;
use serde_json::{Value, json};
use tokio::net::UdpSocket;
use tokio::sync::{Mutex, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::host::{self, Host};
use crate::poker::{Occasion, Poker, Trigger};
use crate::reporter::{Channel, Reporter};
use crate::servers::{self, Findings};
use crate::shims::{self, FELLOWS_VERB, POKE_VERB, REPORT_VERB, Reports, Surroundings};
use crate::status::{GatewayStatus, ServerStatus, Status};
use crate::{Config, heart, socket};

/// The name of the role, of its table and of its pins.
pub const ROLE: &str = "replica";
const SEQUENCE_KEY_LABEL: &str = "initial sequence numbers";

/// How often to see whether a heartbeat's answer has announced a new list.
const LOOK: Duration = Duration::from_millis(20);
const ANSWER_TIMEOUT: Duration = Duration::from_millis(200);
/// How often to ask a silent gateway, which may be silent because it has dropped this replica.
const RECHECK: Duration = Duration::from_secs(1);

/// The running role. Dropping it leaves the programs at work.
pub struct Replica {
    shared: Arc<Shared>,
    poker: Poker,
    capacity: u32,
    shims: Arc<Reports>,
    contact: Mutex<Option<Contact>>,
    _tasks: JoinSet<()>,
}

struct Shared {
    maps: Arc<Maps>,
    netlink: Netlink,
    host: Mutex<Host>,
    catalog_key: [u8; 32],
    heartbeat_key: Key,
    findings: watch::Sender<Findings>,
}

/// Everything that talks to the gateways. A reload replaces it.
struct Contact {
    config: Config,
    heart: Heart,
    _tasks: JoinSet<()>,
}

/// Loads and attaches the programs, or takes over from those that an earlier daemon left.
pub async fn start(node: &Node, config: Config) -> Result<Replica, Error> {
    let pins = Pins::of(&node.config.run_dir, ROLE);
    let adopting = pins.is_mounted();
    let netlink = Netlink::connect()?;
    let interface = find_interface(&netlink, &config).await?;
    let host = Host::open(&node.config.run_dir, netlink.clone())?;
    let (mut object, capacity) = replica::open(Some(&pins), config.max_connections)?;
    if capacity != config.max_connections {
        tracing::warn!(
            "replica: max_connections stays {capacity} until `holdline undo`, as the table is in use"
        );
    }
    let started = take_over(node, config, netlink, host, &interface, &mut object).await;
    match started {
        Ok((shared, poker, contact)) => {
            let verb = if adopting { "took over the pinned programs" } else { "attached" };
            tracing::info!("replica: {verb} on {}", interface.name);
            let shims = Arc::new(Reports::default());
            let mut tasks = JoinSet::new();
            tasks.spawn(servers::watch(shared.maps.clone(), shims.clone(), shared.findings.clone()));
            Ok(Replica { shared, poker, capacity, shims, contact: Mutex::new(Some(contact)), _tasks: tasks })
        }
        Err(error) => {
            object.abandon();
            if !adopting {
                undo_on_host(node).await?;
            }
            Err(error)
        }
    }
}

/// Takes the service addresses away, restores the ARP settings and detaches the programs.
pub async fn undo(node: &Node, _: Config) -> Result<(), Error> {
    undo_on_host(node).await?;
    Pins::of(&node.config.run_dir, ROLE).remove()
}

async fn undo_on_host(node: &Node) -> Result<(), Error> {
    Host::open(&node.config.run_dir, Netlink::connect()?)?.undo().await
}

async fn find_interface(netlink: &Netlink, config: &Config) -> Result<Interface, Error> {
    Interface::named(&netlink.interfaces().await?, &config.interface, "replica.interface")
}

async fn take_over(
    node: &Node,
    config: Config,
    netlink: Netlink,
    mut host: Host,
    interface: &Interface,
    object: &mut Object,
) -> Result<(Arc<Shared>, Poker, Contact), Error> {
    let maps = Arc::new(Maps::of(object)?);
    let attachment = replica::prepare(object, interface)?;
    maps.settings.set(&0, &replica::settings(Key::new(&node.secret.derive(SEQUENCE_KEY_LABEL))))?;
    host.quiet_arp(&interface.name)?;
    object.commit(attachment)?;
    let poker = Poker::start(maps.clone(), interface.name.clone())?;
    let shared = Arc::new(Shared {
        maps,
        netlink,
        host: Mutex::new(host),
        catalog_key: node.secret.derive(catalog::KEY_LABEL),
        heartbeat_key: Key::new(&node.secret.derive(catalog::HEARTBEAT_KEY_LABEL)),
        findings: watch::Sender::default(),
    });
    let contact = Contact::start(&shared, config, &poker.trigger).await?;
    Ok((shared, poker, contact))
}

fn open_socket(config: &Config, gateway: IpAddr) -> Result<UdpSocket, Error> {
    UdpSocket::from_std(socket::to_gateway(config, gateway)?)
        .map_err(|error| Error::kernel("watch a socket", error, "raise the limit on open files"))
}

fn edition(listing: &Listing) -> Edition {
    Edition { session: listing.session, generation: listing.generation }
}

impl Contact {
    async fn start(shared: &Arc<Shared>, config: Config, trigger: &Trigger) -> Result<Self, Error> {
        let Interface { mac, index, .. } = find_interface(&shared.netlink, &config).await?;
        let mut sockets = Vec::new();
        for &gateway in &config.gateways {
            sockets.push((open_socket(&config, gateway)?, open_socket(&config, gateway)?));
        }
        let mut host = shared.host.lock().await;
        host.forget_other_gateways(&config.gateways);
        host.converge(&shared.maps).await?;
        let applied = |gateway| edition(&host.listing(gateway));
        let heart = heart::start(&config, shared.heartbeat_key, mac, trigger.clone(), applied)?;

        let mut tasks = JoinSet::new();
        for (index, (socket, for_reports)) in sockets.into_iter().enumerate() {
            let gateway = SocketAddr::new(config.gateways[index], config.port);
            let channel = Channel { socket: for_reports, gateway, key: shared.catalog_key };
            let listed = host.listing(gateway.ip()).services;
            let reporter = Reporter::start(&mut tasks, channel, shared.findings.subscribe(), listed);
            let vitals = heart.vitals.clone();
            let follower = Follower { shared: shared.clone(), vitals, index, socket, gateway, reporter };
            tasks.spawn(follower.run(trigger.clone()));
        }
        tasks.spawn(keep_house(shared.clone(), config.clone(), index, heart.vitals.clone()));
        Ok(Self { config, heart, _tasks: tasks })
    }
}

/// Follows one gateway's service list.
struct Follower {
    shared: Arc<Shared>,
    vitals: Arc<Vitals>,
    index: usize,
    socket: UdpSocket,
    gateway: SocketAddr,
    reporter: Reporter,
}

impl Follower {
    async fn run(self, trigger: Trigger) {
        let contact = &self.vitals.contacts[self.index];
        let mut recheck_at = Instant::now();
        // The saved list may be a release's that did not read all of it.
        let mut has_asked = false;
        loop {
            let known = self.shared.host.lock().await.listing(self.gateway.ip());
            let is_answering = contact.answering.load(Relaxed);
            let is_behind = is_answering && contact.newest.get() != contact.applied.get();
            let is_due = known.leaving || !is_answering || !has_asked;
            if is_behind || (is_due && Instant::now() >= recheck_at) {
                recheck_at = Instant::now() + RECHECK;
                let usage = known.leaving.then(|| self.usage(&known)).flatten();
                if let Ok(Some(listing)) = timeout(ANSWER_TIMEOUT, self.ask(usage)).await {
                    has_asked = true;
                    let new = edition(&listing);
                    let listed = listing.services.clone();
                    match self.apply(listing).await {
                        Ok(()) if new != contact.applied.get() => {
                            self.reporter.announce(listed).await;
                            contact.applied.set(new);
                            trigger.pull(Occasion::Everything);
                        }
                        Ok(()) => {}
                        Err(error) => {
                            tracing::warn!("replica: {error}");
                            sleep(RECHECK).await;
                        }
                    }
                }
            }
            sleep(LOOK).await;
        }
    }

    fn usage(&self, listing: &Listing) -> Option<Usage> {
        let in_use = host::services_in_use(&self.shared.maps).ok()?;
        let busy = listing.services.iter().copied().filter(|listen| in_use.contains(listen)).collect();
        Some(Usage { generation: listing.generation, busy })
    }

    async fn ask(&self, usage: Option<Usage>) -> Option<Listing> {
        let (asked, key) = (rand::random(), &self.shared.catalog_key);
        self.socket.send_to(&Message::Question { nonce: asked, usage }.seal(key), self.gateway).await.ok()?;
        let mut buffer = vec![0; catalog::MAX_BYTES];
        loop {
            let length = self.socket.recv(&mut buffer).await.ok()?;
            match Message::open(&buffer[..length], key) {
                Some(Message::Answer { nonce, listing }) if nonce == asked => return Some(listing),
                _ => {}
            }
        }
    }

    async fn apply(&self, listing: Listing) -> Result<(), Error> {
        let mut host = self.shared.host.lock().await;
        host.set_listing(self.gateway.ip(), listing)?;
        host.converge(&self.shared.maps).await
    }
}

/// Puts back a service address that was taken away, takes down services that have drained, and follows a
/// change of link address.
async fn keep_house(shared: Arc<Shared>, config: Config, attached_to: u32, vitals: Arc<Vitals>) {
    let mut last_complaint = None;
    loop {
        sleep(RECHECK).await;
        let chores = async {
            let interface = find_interface(&shared.netlink, &config).await?;
            interface.exit_unless(attached_to);
            vitals.mac.store(interface.mac.0, Relaxed);
            shared.host.lock().await.converge(&shared.maps).await
        };
        let complaint = chores.await.err().map(|error| error.to_string());
        if let Some(complaint) = complaint.as_ref().filter(|_| complaint != last_complaint) {
            tracing::warn!("replica: {complaint}");
        }
        last_complaint = complaint;
    }
}

impl Replica {
    async fn report(&self) -> Result<Status, RoleError> {
        let maps = self.shared.maps.clone();
        let count = move || {
            let mut connections = 0;
            maps.live.for_each(|_, _| connections += 1).map(|()| connections)
        };
        let connections = tokio::task::spawn_blocking(count).await??;
        let contact = self.contact.lock().await;
        let contact = contact.as_ref().ok_or("stopping")?;
        let gateways = contact.heart.vitals.contacts.iter().map(|each| GatewayStatus {
            address: each.address,
            state: if each.answering.load(Relaxed) { "up" } else { "silent" }.into(),
        });
        let interfaces = self.shared.netlink.link_states(&[&contact.config.interface]).await?;
        let servers = self.shared.findings.borrow().servers.clone();
        Ok(Status {
            interface: contact.config.interface.clone(),
            services: host::services(&self.shared.maps)?.into_iter().collect(),
            gateways: gateways.collect(),
            connections,
            max_connections: self.capacity,
            counters: self.shared.maps.counters.all(),
            shims: self.shims.with(None),
            servers: servers.into_iter().map(|(service, state)| ServerStatus { service, state }).collect(),
            interfaces,
        })
    }

    async fn answer_shim(&self, verb: &str, args: Value) -> Reply {
        if verb == POKE_VERB {
            self.poker.trigger.pull(Occasion::Everything);
        }
        let contact = self.contact.lock().await;
        let Contact { config, heart, .. } = contact.as_ref().ok_or("stopping")?;
        if verb == FELLOWS_VERB {
            let (config, service) = (config.clone(), serde_json::from_value(args)?);
            drop(contact);
            return Ok(json!(shims::fellows(&config, &self.shared.catalog_key, service).await?));
        }
        self.shims.with(serde_json::from_value(args)?);
        Ok(json!(Surroundings {
            services: host::services(&self.shared.maps)?.into_iter().collect(),
            is_heard: heart.vitals.contacts.iter().any(|each| each.answering.load(Relaxed)),
        }))
    }
}

impl Role for Replica {
    fn status(&self) -> BoxFuture<'_, Value> {
        Box::pin(async {
            let status = self
                .report()
                .await
                .map_or_else(|error| json!({ "error": error.to_string() }), |status| json!(status));
            json!({ ROLE: status })
        })
    }

    fn request<'a>(&'a self, verb: &'a str, args: Value) -> BoxFuture<'a, Option<Reply>> {
        Box::pin(async move {
            if [FELLOWS_VERB, POKE_VERB, REPORT_VERB].contains(&verb) {
                Some(self.answer_shim(verb, args).await)
            } else {
                None
            }
        })
    }

    fn reload(&self, table: Table) -> BoxFuture<'_, Result<(), RoleError>> {
        Box::pin(async move {
            let config = table.parse(Config::validate)?;
            let mut contact = self.contact.lock().await;
            let Some(old) = contact.as_ref().filter(|old| old.config != config) else { return Ok(()) };
            let problems = old.config.fixed_keys_changed(&config);
            if !problems.is_empty() {
                return Err(table.error(problems).into());
            }
            *contact = Some(Contact::start(&self.shared, config, &self.poker.trigger).await?);
            Ok(())
        })
    }

    fn shutdown(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            self.contact.lock().await.take();
            tracing::info!("replica: the programs and addresses stay; `holdline undo` removes them");
        })
    }
}
