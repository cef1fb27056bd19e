//! Starts the role, keeps its maps in step with the config, and answers the control socket.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use holdline_datapath::catalog::HEARTBEAT_KEY_LABEL;
use holdline_datapath::gateway::{self, Hook, Maps};
use holdline_datapath::{Netlink, Object, Pins, saved};
use holdline_node::{BoxFuture, Node, Reply, Role, RoleError, Table};
use holdline_router::Key;
use serde_json::{Value, json};
use tokio::sync::{Mutex, watch};
use tokio::task::JoinSet;

use crate::changes::{self, ChangeError, Changes, Request};
use crate::health::Reports;
use crate::kernel::{self, Census, Sides};
use crate::pools::Pools;
use crate::report::{Source, Status};
use crate::seats::Seats;
use crate::{Config, Error, catalog, forsaken};

const ROLE: &str = "gateway";
const TICK: Duration = Duration::from_secs(1);
const TICKS_PER_EXPIRY: u64 = 30;

/// A leaving replica that has been silent for this long is not waited for.
const GIVE_UP_MS: u64 = 10_000;

/// The running role. Dropping it leaves the programs at work.
pub struct Gateway {
    shared: Arc<Shared>,
    _tasks: JoinSet<()>,
}

struct Shared {
    maps: Maps,
    netlink: Netlink,
    key: Key,
    hook: Hook,
    /// The numbers of the front and back interfaces.
    attached_to: [u32; 2],
    changes_path: PathBuf,
    seats: watch::Sender<Seats>,
    usages: watch::Sender<catalog::Usages>,
    reports: watch::Sender<Reports>,
    /// Held throughout any change to the maps.
    wishes: Mutex<Wishes>,
    /// Has a lock of its own, so that a leader's write never waits for a census.
    pools: std::sync::Mutex<Pools>,
}

#[derive(Clone)]
struct Wishes {
    config: Config,
    changes: Changes,
}

/// Loads and attaches the programs, or takes over from those that an earlier daemon left.
pub async fn start(node: &Node, config: Config) -> Result<Gateway, Error> {
    let netlink = Netlink::connect()?;
    let sides = Sides::find(&netlink.interfaces().await?, &config)?;
    let socket = catalog::bind(&config.back, config.port)?;
    let pins = Pins::of(&node.config.run_dir, ROLE);
    let adopting = pins.is_mounted();
    let mut object = gateway::open(Some(&pins), config.max_connections)?;
    let shared = match take_over(node, config, netlink, &sides, &mut object).await {
        Ok(shared) => Arc::new(shared),
        Err(error) => {
            object.abandon();
            return Err(error);
        }
    };
    let verb = if adopting { "took over the pinned programs" } else { "attached" };
    tracing::info!("gateway: {verb} on {} and {}, with {}", sides.front.name, sides.back.name, shared.hook);

    let mut tasks = JoinSet::new();
    tasks.spawn(object.relay_log()?);
    let api = shared.clone();
    let on_route = move |pool: &str, request| api.pools().answer(&api.maps, pool, request);
    tasks.spawn(catalog::serve(
        socket,
        node.secret.clone(),
        shared.seats.subscribe(),
        shared.usages.clone(),
        shared.reports.clone(),
        on_route,
    ));
    tasks.spawn(keep_house(shared.clone()));
    tasks.spawn(end_forsaken(shared.clone()));
    Ok(Gateway { shared, _tasks: tasks })
}

/// Detaches the programs and drops their maps. Connections carry on if another gateway takes them.
pub async fn undo(node: &Node, _: Config) -> Result<(), Error> {
    Ok(Pins::of(&node.config.run_dir, ROLE).remove()?)
}

async fn take_over(
    node: &Node,
    config: Config,
    netlink: Netlink,
    sides: &Sides,
    object: &mut Object,
) -> Result<Shared, Error> {
    let changes_path = node.config.data_dir.join(changes::FILE.0);
    let wishes = Wishes { config, changes: saved::load(&changes_path, changes::FILE.1)? };
    let maps = Maps::of(object)?;
    let (hook, attachment) = wishes.config.hook.settle([&sides.front, &sides.back], |hook| {
        gateway::prepare(object, hook, &sides.front, &sides.back)
    })?;
    let shared = Shared {
        seats: watch::Sender::new(kernel::read_seats(&maps)?),
        usages: watch::Sender::default(),
        reports: watch::Sender::default(),
        maps,
        netlink,
        key: Key::new(&node.secret.derive(HEARTBEAT_KEY_LABEL)),
        hook,
        attached_to: [sides.front.index, sides.back.index],
        changes_path,
        wishes: Mutex::new(wishes.clone()),
        pools: <_>::default(),
    };
    shared.grant(&mut *shared.wishes.lock().await, wishes).await?;
    object.commit(attachment)?;
    Ok(shared)
}

impl Shared {
    fn pools(&self) -> MutexGuard<'_, Pools> {
        self.pools.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn list_routes(&self, pool: Option<&str>) -> Reply {
        let routes = self.pools().routes(pool)?;
        Ok(json!(routes))
    }

    /// `args` are a pool's name and a list of changes. An operator is not fenced.
    fn write_routes(&self, args: Value) -> Reply {
        let (pool, changes): (String, _) = serde_json::from_value(args)?;
        Ok(json!(self.pools().write(&self.maps, &pool, changes)?))
    }

    /// Makes `next` so, or changes nothing.
    async fn grant(&self, wishes: &mut Wishes, mut next: Wishes) -> Result<(), Error> {
        next.changes.prune(&next.config.services);
        let sides = Sides::find(&self.netlink.interfaces().await?, &next.config)?;
        let seats =
            self.seats.borrow().arranged(&next.changes.applied_to(&next.config.services), rand::random)?;
        if next.changes != wishes.changes {
            saved::store(&self.changes_path, changes::FILE.1, &next.changes)?;
        }
        self.maps.settings.set(&0, &sides.settings(&next.config, self.key, &seats))?;
        self.seat(seats)?;
        self.pools().arrange(&self.maps, &next.config.pools)?;
        *wishes = next;
        Ok(())
    }

    fn seat(&self, seats: Seats) -> Result<(), Error> {
        // Published first, so that a replica which hears of a new generation is told of that one.
        let old = self.seats.send_replace(seats.clone());
        kernel::write_seats(&self.maps, &old, &seats).map_err(|error| {
            self.seats.send_replace(kernel::read_seats(&self.maps).unwrap_or(old));
            error.into()
        })
    }

    /// Reads the maps on a thread that may block, since a full table takes a while.
    async fn inspect<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(Source<'_>) -> Result<T, holdline_datapath::Error> + Send + 'static,
    ) -> Result<T, RoleError> {
        let (shared, config) = (self.clone(), self.wishes.lock().await.config.clone());
        let seats = self.seats.borrow().clone();
        Ok(tokio::task::spawn_blocking(move || {
            read(Source { maps: &shared.maps, config: &config, seats: &seats, reports: &shared.reports })
        })
        .await??)
    }

    async fn status(self: &Arc<Self>) -> Result<Status, RoleError> {
        let hook = self.hook;
        let pools = self.pools().status(&self.maps)?;
        let mut status = self.inspect(move |source| source.status(hook, pools)).await?;
        let gateway = &mut status.gateway;
        gateway.interfaces = self.netlink.link_states(&[&gateway.front, &gateway.back]).await?;
        Ok(status)
    }

    fn age_reports(&self) {
        let seats = self.seats.borrow().clone();
        let is_beating = |address| {
            let peer = self.maps.peers.get(&seats.enrolments.get(&address)?.peer).ok()??;
            let silence_ms = holdline_datapath::kernel_ms().saturating_sub(peer.beat_at_kernel_ms());
            Some(Duration::from_millis(silence_ms) < TICK)
        };
        self.reports.send_modify(|reports| reports.tick(Instant::now(), is_beating));
    }

    /// Frees the seats of leaving replicas that were unused at the last tick and still are. Waiting one tick
    /// lets a handshake that names such a seat finish and be counted.
    async fn free_seats(self: &Arc<Self>, unused: &mut BTreeSet<(SocketAddr, u8)>) -> Result<(), RoleError> {
        let was_unused = std::mem::take(unused);
        if self.seats.borrow().leaving().next().is_none() {
            return Ok(());
        }
        let census = self.inspect(|source| Census::take(source.maps)).await?;
        let _changing = self.wishes.lock().await;
        let mut seats = self.seats.borrow().clone();
        for (listen, index) in seats.leaving().filter(|seat| !census.by_seat.contains_key(seat)) {
            if self.has_left(&seats, listen, index)? {
                unused.insert((listen, index));
            }
        }
        for &(listen, index) in unused.intersection(&was_unused) {
            seats.vacate(listen, index);
        }
        Ok(self.seat(seats)?)
    }

    /// Whether a replica has no connection left for a service, through any gateway, or has long been dead.
    fn has_left(&self, seats: &Seats, listen: SocketAddr, index: u8) -> Result<bool, Error> {
        let seat = seats.seat(listen, index);
        let beat_at = self.maps.peers.get(&seat.peer.into())?.unwrap_or_default().beat_at_kernel_ms();
        let says_so = seats.address(&seat).is_some_and(|address| {
            let is_current = |generation| seats.enrolments[&address].generation == generation;
            self.usages
                .borrow()
                .get(&address)
                .is_some_and(|usage| is_current(usage.generation) && !usage.busy.contains(&listen))
        });
        Ok(says_so || holdline_datapath::kernel_ms().saturating_sub(beat_at) > GIVE_UP_MS)
    }

    /// Follows changes to the interfaces' addresses and MTUs.
    async fn refresh_settings(&self) -> Result<(), Error> {
        let wishes = self.wishes.lock().await;
        let sides = Sides::find(&self.netlink.interfaces().await?, &wishes.config)?;
        sides.front.exit_unless(self.attached_to[0]);
        sides.back.exit_unless(self.attached_to[1]);
        let settings = sides.settings(&wishes.config, self.key, &self.seats.borrow());
        if self.maps.settings.get(&0)? != Some(settings) {
            self.maps.settings.set(&0, &settings)?;
        }
        Ok(())
    }

    async fn change(&self, request: Request) -> Result<Vec<String>, Error> {
        let mut wishes = self.wishes.lock().await;
        let (changes, touched) = wishes.changes.with(&request, &wishes.config.services)?;
        let next = Wishes { config: wishes.config.clone(), changes };
        self.grant(&mut wishes, next).await?;
        Ok(touched)
    }

    async fn list_flows(self: &Arc<Self>, service: Option<String>) -> Reply {
        if let Some(name) = &service
            && self.wishes.lock().await.config.services.iter().all(|each| each.name != *name)
        {
            return Err(ChangeError::NoService(name.clone()).into());
        }
        Ok(json!(self.inspect(move |source| source.flows(service.as_deref())).await?))
    }
}

async fn keep_house(shared: Arc<Shared>) {
    let mut unused = BTreeSet::new();
    let mut last_complaint = None;
    for tick in 0_u64.. {
        tokio::time::sleep(TICK).await;
        shared.age_reports();
        let chores = async {
            shared.free_seats(&mut unused).await?;
            if tick % TICKS_PER_EXPIRY == 0 {
                shared
                    .inspect(|source| {
                        kernel::expire(source.maps, &source.seats.services.keys().copied().collect())
                    })
                    .await?;
            }
            Ok::<_, RoleError>(shared.refresh_settings().await?)
        };
        let complaint = chores.await.err().map(|error| error.to_string());
        if let Some(complaint) = complaint.as_ref().filter(|_| complaint != last_complaint) {
            tracing::warn!("gateway: {complaint}");
        }
        last_complaint = complaint;
    }
}

async fn end_forsaken(shared: Arc<Shared>) {
    let mut search = forsaken::Search::default();
    loop {
        tokio::time::sleep(forsaken::PERIOD).await;
        let round = move |source: Source<'_>| {
            search.run(source.maps, source.seats, source.config.stall_ms).map(|()| search)
        };
        search = shared.inspect(round).await.unwrap_or_else(|error| {
            tracing::warn!("gateway: {error}");
            forsaken::Search::default()
        });
    }
}

impl Role for Gateway {
    fn status(&self) -> BoxFuture<'_, Value> {
        Box::pin(async move {
            match self.shared.status().await {
                Ok(status) => json!(status),
                Err(error) => json!({ "gateway": { "error": error.to_string() } }),
            }
        })
    }

    fn request<'a>(&'a self, verb: &'a str, args: Value) -> BoxFuture<'a, Option<Reply>> {
        Box::pin(async move {
            Some(match verb {
                "flow.list" => self.shared.list_flows(args["service"].as_str().map(str::to_owned)).await,
                "route.list" => self.shared.list_routes(args["pool"].as_str()),
                "route.write" => self.shared.write_routes(args),
                "replica.list" => Ok(self.status().await),
                "replica.change" => {
                    async { Ok(json!(self.shared.change(serde_json::from_value(args)?).await?)) }.await
                }
                _ => return None,
            })
        })
    }

    fn reload(&self, table: Table) -> BoxFuture<'_, Result<(), RoleError>> {
        Box::pin(async move {
            let config = table.parse(Config::validate)?;
            let mut wishes = self.shared.wishes.lock().await;
            let problems = wishes.config.fixed_keys_changed(&config);
            if !problems.is_empty() {
                return Err(table.error(problems).into());
            }
            let next = Wishes { config, changes: wishes.changes.clone() };
            Ok(self.shared.grant(&mut wishes, next).await?)
        })
    }

    fn shutdown(&self) -> BoxFuture<'_, ()> {
        Box::pin(async { tracing::info!("gateway: the programs carry on; `holdline undo` removes them") })
    }
}
