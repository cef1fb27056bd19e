//! Starts the user plane, and carries its decisions out.

use std::collections::BTreeMap;
use std::net::SocketAddrV4;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use holdline_datapath::gateway::Hook;
use holdline_datapath::tunnel::{self, Maps};
use holdline_datapath::{Error, Interface, Netlink, Object, Pins, kernel_ms};
use holdline_router::tunnel::{Tunnel, Usage};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use crate::host::{self, Sides};
use crate::plane::{Action, Plane};
use crate::sockets::{Sockets, udp_socket};
use crate::{BearerReport, Config, Need, Session, Status};

const ROLE: &str = "user-plane";
const TICK: Duration = Duration::from_secs(1);
/// Needs that the core has yet to take. A page that finds no room is asked for again while its packets wait.
const MAX_NEEDS: usize = 16_384;
const MAX_FRAME_BYTES: usize = 66_000;

/// The running user plane. Dropping it leaves the programs and the tunnels at work.
pub struct UserPlane {
    shared: Arc<Shared>,
    _tasks: JoinSet<()>,
}

struct Shared {
    config: Config,
    hook: Hook,
    maps: Maps,
    sockets: Sockets,
    needs: mpsc::Sender<Need>,
    in_step: AtomicBool,
    link_states: watch::Sender<BTreeMap<String, String>>,
    /// Held while its actions are carried out, which keeps them in order.
    plane: Mutex<Plane>,
}

/// Detaches the programs, and removes the tunnels, the device, its routes and the NAT.
pub async fn undo(run_dir: &Path, config: &Config) -> Result<(), Error> {
    Pins::of(run_dir, ROLE).remove()?;
    host::set_nat(config, false)?;
    Netlink::connect()?.remove_veth(&config.device).await
}

/// The tunnels that an earlier daemon left, less any that it died in the middle of writing.
fn adopt(maps: &Maps) -> Result<Vec<Tunnel>, Error> {
    let (mut tunnels, mut halves) = (Vec::new(), Vec::new());
    maps.by_teid.for_each(|_, &tunnel| tunnels.push(tunnel))?;
    maps.by_address.for_each(|_, &tunnel| halves.push(tunnel))?;
    for half in halves {
        if maps.by_teid.get(&half.teid)?.is_none_or(|whole| whole.address != half.address) {
            maps.by_address.remove(&half.address)?;
        }
    }
    Ok(tunnels)
}

impl UserPlane {
    /// Attaches the programs, or takes over those and the tunnels that an earlier daemon left in `run_dir`.
    pub async fn start(run_dir: &Path, config: Config) -> Result<(Self, mpsc::Receiver<Need>), Error> {
        let netlink = Netlink::connect()?;
        let sides = Sides::find(&netlink, &config).await?;
        host::require_forwarding()?;
        let pins = Pins::of(run_dir, ROLE);
        let adopting = pins.is_mounted();
        let mut object = tunnel::open(Some(&pins), config.max_bearers)?;
        let (needs, asked) = mpsc::channel(MAX_NEEDS);
        let (shared, device) = match take_over(&config, &netlink, &sides, &mut object, needs).await {
            Ok(started) => started,
            Err(error) => {
                object.abandon();
                if !adopting {
                    // The first error is the one to show.
                    let _ = undo(run_dir, &config).await;
                }
                return Err(error);
            }
        };
        let verb = if adopting { "took over the pinned tunnels" } else { "attached" };
        tracing::info!("user plane: {verb} on {}, with {}", config.access, shared.hook);

        let shared = Arc::new(shared);
        let mut tasks = JoinSet::new();
        tasks.spawn(take_frames(shared.clone()));
        tasks.spawn(relay_reassembled(shared.clone()));
        tasks.spawn(keep_house(shared.clone(), netlink, sides, device));
        Ok((Self { shared, _tasks: tasks }, asked))
    }

    /// Call this before reading every session from the store, and [`UserPlane::end_rebuild`] afterwards.
    pub fn begin_rebuild(&self) {
        self.shared.in_step.store(false, Relaxed);
        self.shared.act(|plane, _| plane.begin_rebuild());
    }

    /// Removes the tunnels of the phones that have had no update since the rebuild began.
    pub fn end_rebuild(&self) {
        self.shared.act(Plane::end_rebuild);
        self.shared.in_step.store(true, Relaxed);
    }

    /// Notes that the store does not answer, until the next rebuild ends. Says whether that is news.
    pub fn fall_out_of_step(&self) -> bool {
        self.shared.in_step.swap(false, Relaxed)
    }

    /// Makes a phone's tunnels those of `session`, unless they have a later version.
    pub fn update(&self, session: &Session) {
        self.shared.act(|plane, now_ms| plane.update(session, now_ms));
    }

    /// Removes a phone's tunnels, and forgets its version.
    pub fn forget(&self, owner: u64) {
        self.shared.act(|plane, now_ms| plane.forget(owner, now_ms));
    }

    /// Answers a [`Need::Verify`] with an Error Indication, unless the tunnel has come meanwhile.
    pub fn deny(&self, teid: u32, from: SocketAddrV4) {
        self.shared.act(|plane, now_ms| plane.deny(teid, from, now_ms));
    }

    /// One phone's bearers, or everyone's.
    pub fn bearers(&self, owner: Option<u64>) -> Result<Vec<BearerReport>, Error> {
        let mut tunnels = match owner {
            Some(owner) => self.shared.plane().table.of_owner(owner),
            None => self.shared.plane().table.all().copied().collect(),
        };
        tunnels.sort_unstable_by_key(|tunnel| (tunnel.owner, tunnel.teid));
        let report = |Tunnel { owner, version, teid, address, enodeb, enodeb_teid, slot, .. }| {
            let usage = self.shared.maps.usage.get(&slot)?.unwrap_or_default();
            Ok(BearerReport {
                owner,
                version,
                teid,
                address: address.to_ne_bytes().into(),
                enodeb: (enodeb != 0).then(|| (enodeb.to_ne_bytes().into(), enodeb_teid)),
                uplink: (&usage.uplink).into(),
                downlink: (&usage.downlink).into(),
            })
        };
        tunnels.into_iter().map(report).collect()
    }

    /// The state and the counters.
    pub fn status(&self) -> Status {
        let (Shared { config, hook, maps, in_step, .. }, plane) = (&*self.shared, self.shared.plane());
        Status {
            address: config.address,
            hook: *hook,
            in_step: in_step.load(Relaxed),
            bearers: plane.table.all().len(),
            idle: plane.table.all().filter(|tunnel| tunnel.enodeb == 0).count(),
            max_bearers: config.max_bearers,
            counters: maps.counters.all(),
            daemon: plane.totals(),
            interfaces: self.shared.link_states.borrow().clone(),
        }
    }
}

async fn take_over(
    config: &Config,
    netlink: &Netlink,
    sides: &Sides,
    object: &mut Object,
    needs: mpsc::Sender<Need>,
) -> Result<(Shared, Interface), Error> {
    let udp = udp_socket(config.address, &sides.access)?;
    let maps = Maps::of(object)?;
    let ends = netlink.plain_veth([&config.device, &config.peer_device()]).await?;
    let sockets = Sockets::open(config.address, udp, &ends)?;
    let [device, peer] = ends;
    let (access, network) = (&sides.access, sides.network.as_ref());
    let (hook, attachment) = config.hook.settle([access, network.unwrap_or(&device)], |hook| {
        tunnel::prepare(object, hook, access, network, &peer)
    })?;
    let plane = Mutex::new(Plane::new(config.address, config.max_bearers, adopt(&maps)?));
    host::route(netlink, config, &device, sides.mtu).await?;
    host::set_nat(config, config.nat)?;
    maps.settings.set(&0, &sides.settings(config, &device))?;
    let link_states = watch::Sender::new(host::link_states(netlink, config).await?);
    object.commit(attachment)?;
    Ok((
        Shared {
            config: config.clone(),
            hook,
            maps,
            sockets,
            needs,
            in_step: false.into(),
            link_states,
            plane,
        },
        device,
    ))
}

impl Shared {
    fn plane(&self) -> MutexGuard<'_, Plane> {
        self.plane.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn act(&self, step: impl FnOnce(&mut Plane, u64)) {
        let mut plane = self.plane();
        step(&mut plane, kernel_ms());
        while let Some(action) = plane.actions.pop_front() {
            if let Err(error) = self.carry_out(action) {
                tracing::error!("user plane: {error}");
            }
        }
    }

    fn carry_out(&self, action: Action) -> Result<(), Error> {
        let Maps { by_teid, by_address, usage, .. } = &self.maps;
        match action {
            Action::Reset(slot) => usage.set(&slot, &Usage::default())?,
            Action::Install(tunnel) => {
                by_teid.set(&tunnel.teid, &tunnel)?;
                by_address.set(&tunnel.address, &tunnel)?;
            }
            Action::Remove(tunnel) => {
                by_address.remove(&tunnel.address)?;
                by_teid.remove(&tunnel.teid)?;
            }
            Action::Send(to, message) => self.sockets.send(to, &message),
            Action::Release(frame) => self.sockets.release(&frame),
            Action::Ask(need) => {
                if let Err(mpsc::error::TrySendError::Full(need)) = self.needs.try_send(need) {
                    tracing::debug!("user plane: the core is too far behind for {need:?}");
                }
            }
        }
        Ok(())
    }
}

async fn take_frames(shared: Arc<Shared>) {
    let mut buffer = vec![0; MAX_FRAME_BYTES];
    loop {
        match shared.sockets.next_frame(&mut buffer).await {
            Ok(length) => shared.act(|plane, now_ms| plane.on_frame(&buffer[..length], now_ms)),
            Err(_) => tokio::time::sleep(TICK).await,
        }
    }
}

async fn relay_reassembled(shared: Arc<Shared>) {
    let mut buffer = vec![0; MAX_FRAME_BYTES];
    loop {
        if shared.sockets.relay_reassembled(&mut buffer).await.is_err() {
            tokio::time::sleep(TICK).await;
        }
    }
}

/// Expires what waits, and follows changes to the interfaces' states, addresses and MTU.
async fn keep_house(shared: Arc<Shared>, netlink: Netlink, mut sides: Sides, device: Interface) {
    let config = &shared.config;
    loop {
        tokio::time::sleep(TICK).await;
        shared.act(Plane::on_tick);
        if let Ok(states) = host::link_states(&netlink, config).await {
            shared.link_states.send_replace(states);
        }
        let Ok(now) = Sides::find(&netlink, config).await else { continue };
        now.access.exit_unless(sides.access.index);
        now.network.iter().zip(&sides.network).for_each(|(new, old)| new.exit_unless(old.index));
        let settings = now.settings(config, &device);
        if settings != sides.settings(config, &device) {
            let routed = host::route(&netlink, config, &device, now.mtu).await;
            match routed.and_then(|()| shared.maps.settings.set(&0, &settings)) {
                Ok(()) => sides = now,
                Err(error) => tracing::warn!("user plane: {error}"),
            }
        }
    }
}
