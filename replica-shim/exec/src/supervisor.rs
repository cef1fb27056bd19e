//! The supervisor's one thread: it waits on everything, and carries out what the group decides.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::process::ExitStatus;
use std::rc::Rc;
use std::time::{Duration, Instant};

use holdline_node::control::Client;
use holdline_node::{Node, RoleError};
use holdline_replica::shims::ShimStatus;
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;

use crate::Options;
use crate::daemon::Daemon;
use crate::group::{self, Ability, Action, Group, Member, Settings, TICK};
use crate::host::Host;
use crate::kernel::Kernel;
use crate::launch::{Launched, launch};
use crate::peers::Peers;
use crate::server::{LISTENER, News, PROCESS, Server};
use crate::sockets::Sockets;

const KIND: u64 = 3 << 62;
const DOOR: u64 = KIND;
const SIGNALS: u64 = KIND | 1;
const PEERS: u64 = KIND | 2;
const PASSED_ON: [Signal; 6] =
    [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGQUIT, Signal::SIGUSR1, Signal::SIGUSR2];
const KEY_LABEL: &str = "replica shim";
/// A server that has not waited for a connection by then is probably not the one that was meant.
const START_PATIENCE: Duration = Duration::from_secs(10);

pub struct Supervisor {
    options: Options,
    key: [u8; 32],
    epoll: Rc<Epoll>,
    signals: SignalFd,
    launched: Launched,
    host: Host,
    /// Once the server waits for connections.
    member: Option<(Group, Peers)>,
    started: Instant,
    has_warned: bool,
}

impl Supervisor {
    pub fn start(node: &Node, options: Options) -> Result<Self, RoleError> {
        let server = options.command.first().map(|program| program.display().to_string()).unwrap_or_default();
        let status =
            ShimStatus { server, port: options.port, state: "starting".into(), ..ShimStatus::default() };
        // The daemon's thread must be born with them blocked, yet Ctrl-C must end the wait for it.
        let taken = SigSet::from_iter(PASSED_ON.into_iter().chain([Signal::SIGCHLD]));
        let daemon = Daemon::connect(&Client::new(&node.config.run_dir), status, || taken.thread_block())?;
        let kernel = Kernel::open(&node.config.run_dir)?;
        let signals = SignalFd::with_flags(&taken, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
        let epoll = Rc::new(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?);
        let ports: Vec<_> = daemon.shared().surroundings.services.iter().map(SocketAddr::port).collect();
        let launched = launch(&options, &ports)?;
        // Only now, so that the server keeps the limit that it was given.
        getrlimit(Resource::RLIMIT_NOFILE)
            .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard))?;
        epoll.add(&launched.door, EpollEvent::new(EpollFlags::EPOLLIN, DOOR))?;
        epoll.add(&signals, EpollEvent::new(EpollFlags::EPOLLIN, SIGNALS))?;
        let host = Host {
            server: Server::new(epoll.clone()),
            sockets: Sockets::new(epoll.clone()),
            kernel,
            daemon,
            is_saving: false,
        };
        let key = node.secret.derive(KEY_LABEL);
        Ok(Self {
            options,
            key,
            epoll,
            signals,
            launched,
            host,
            member: None,
            started: Instant::now(),
            has_warned: false,
        })
    }

    pub fn run(mut self) -> Result<ExitStatus, RoleError> {
        let outcome = self.serve();
        // It fails only if the server has ended.
        let _ = self.launched.child.kill().and_then(|()| self.launched.child.wait());
        if outcome.as_ref().is_ok_and(ExitStatus::success) {
            self.host
                .sockets
                .links
                .keys()
                .copied()
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|id| self.host.sockets.close(id));
        }
        if let Some((group, peers)) = &mut self.member {
            group.say_goodbye();
            for action in group.actions.drain(..) {
                if let Action::Send(to, message) = action {
                    peers.send(to, &message);
                }
            }
        }
        let violation = self.launched.violation.get().map(|why| {
            format!("{why}\n  fix: replicate it without the shim, if docs/shim.md says that it can be")
        });
        violation.map_or(outcome, |violation| Err(violation.into()))
    }

    fn serve(&mut self) -> Result<ExitStatus, RoleError> {
        let (mut events, mut tick_at, mut wake_at) =
            ([EpollEvent::empty(); 256], Duration::ZERO, Duration::ZERO);
        loop {
            let wait_ms = wake_at.saturating_sub(self.started.elapsed()).as_micros().div_ceil(1000) as u16;
            let count = self
                .epoll
                .wait(&mut events, wait_ms)
                .or_else(|errno| if errno == Errno::EINTR { Ok(0) } else { Err(errno) })?;
            let now = self.started.elapsed();
            self.member.iter_mut().for_each(|(group, _)| group.set_time(now));
            let mut may_have_ended = false;
            for event in &events[..count] {
                may_have_ended |= event.data() == SIGNALS;
                self.on_event(event)?;
            }
            self.heed_server()?;
            if may_have_ended && let Some(status) = self.launched.child.try_wait()? {
                return self.last_words().map(|()| status);
            }
            if now >= tick_at {
                tick_at = now + TICK;
                self.on_tick()?;
            }
            wake_at = tick_at;
            if let Some((group, peers)) = &mut self.member {
                self.host.carry_out(group, peers)?;
                self.host.sockets.read_throttled(group);
                wake_at = group.flush(&self.host.server).map_or(tick_at, |at| at.min(tick_at));
                self.host.carry_out(group, peers)?;
            }
            self.host.server.flush()?;
        }
    }

    /// Reads what the server said just before it ended.
    fn last_words(&mut self) -> Result<(), RoleError> {
        let mut events = [EpollEvent::empty(); 64];
        for _ in 0..16 {
            let count = self.epoll.wait(&mut events, 0_u16)?;
            events[..count]
                .iter()
                .filter(|event| event.data() == DOOR || event.data() & KIND == PROCESS)
                .try_for_each(|event| self.on_event(event))?;
        }
        self.host.server.news.retain(|news| matches!(news, News::Violation(_)));
        self.heed_server()
    }

    fn on_event(&mut self, event: &EpollEvent) -> Result<(), RoleError> {
        let (token, flags) = (event.data(), event.events());
        match (token, &mut self.member) {
            (DOOR, _) => match holdline_shim_channel::receive(self.launched.door.as_raw_fd(), &mut [0]) {
                Ok(sent) => sent
                    .into_iter()
                    .flat_map(|(_, channels)| channels)
                    .try_for_each(|channel| self.host.server.add_process(channel, HashSet::new()))?,
                Err(_) => self.epoll.delete(&self.launched.door)?,
            },
            (SIGNALS, _) => {
                while let Some(signal) = self.signals.read_signal()? {
                    // A terminal signals the server itself.
                    let signal = Signal::try_from(signal.ssi_signo as i32)
                        .ok()
                        .filter(|_| signal.ssi_code != libc::SI_KERNEL);
                    kill(
                        Pid::from_raw(self.launched.child.id() as i32),
                        signal.filter(|signal| PASSED_ON.contains(signal)),
                    )?;
                }
            }
            _ if token & KIND == PROCESS => self.host.server.on_ready(token & !KIND)?,
            (_, None) => {}
            (PEERS, Some((group, peers))) => {
                if flags.contains(EpollFlags::EPOLLERR) {
                    peers.receive_errors(group);
                }
                peers.receive(group);
            }
            (_, Some((group, _))) if token & KIND == LISTENER => self.host.accept(token & !KIND, group)?,
            (id, Some((group, _))) => self.host.sockets.on_ready(id, flags, group),
        }
        Ok(())
    }

    fn on_tick(&mut self) -> Result<(), RoleError> {
        if let Some(violation) = self.launched.violation.get() {
            return Err(violation.clone().into());
        }
        // A crash closes the channel a moment before it shows as an exit.
        if self.host.server.has_departed() && self.launched.child.try_wait()?.is_none() {
            self.host.server.release_departed();
        }
        if let Some((group, _)) = &mut self.member {
            group.on_tick(self.host.daemon.is_heard());
            group.describe(&mut self.host.daemon.shared().status);
        } else if self.started.elapsed() > START_PATIENCE && !std::mem::replace(&mut self.has_warned, true) {
            let services = self.host.daemon.shared().surroundings.services.clone();
            tracing::warn!(
                "the server does not yet wait for connections to any of {services:?}, so nothing is replicated"
            );
        }
        Ok(())
    }

    fn heed_server(&mut self) -> Result<(), RoleError> {
        for news in std::mem::take(&mut self.host.server.news) {
            match (news, &mut self.member) {
                (News::Violation(deed), _) => {
                    _ = self
                        .launched
                        .violation
                        .set(format!("{} {deed}", self.host.daemon.shared().status.server))
                }
                (News::Ready, None) => self.member = Some(self.seek_group()?),
                (News::Ready, _) | (_, None) => {}
                (News::Consumed(id), Some((group, _))) => group.on_consumed(id),
                (News::Mark(mark), Some((group, _))) => group.on_mark(mark),
                (News::Closed(id), Some((group, _))) => {
                    self.host.sockets.close(id);
                    group.on_socket(id, group::Socket::Closed);
                }
                (News::Saved(attempt, state), Some((group, _))) if group.awaits_save(attempt) => {
                    let packed = state.map(|state| self.host.pack(state, group)).transpose();
                    group.on_saved(
                        packed
                            .inspect_err(|error| tracing::warn!("cannot pass the server's state on: {error}"))
                            .ok()
                            .flatten(),
                    );
                }
                (News::Saved(..), _) => {}
                (News::Restored(true), Some((group, _))) => group.on_restored(),
                (News::Restored(false), _) => {
                    return Err("the server did not take the other replicas' state".into());
                }
            }
        }
        Ok(())
    }

    fn seek_group(&self) -> Result<(Group, Peers), RoleError> {
        let Options { port, stateless, drop_diverged, fail_ms, stall_ms, wait_ms, .. } = self.options;
        let service = self
            .host
            .services()
            .first()
            .copied()
            .ok_or("the server listens on a service's port, but not on its address")?;
        let fellows = self.host.daemon.fellows(service)?;
        let peers = Peers::bind((fellows.own, port).into(), self.key);
        let peers = peers.map_err(|error| format!("cannot open UDP port {port} of {}: {error}\n  fix: give this server another --port on every replica", fellows.own))?;
        self.epoll.add(&peers, EpollEvent::new(EpollFlags::EPOLLIN, PEERS))?;
        let ability = match (self.host.server.hooked, stateless) {
            (Some(_), _) => Ability::Hook,
            (None, true) => Ability::Stateless,
            (None, false) => Ability::None,
        };
        let [fail, stall, founding] = [fail_ms, stall_ms, wait_ms].map(Duration::from_millis);
        let me = Member { id: rand::random_range(1..u64::MAX), address: fellows.own, since: 0 };
        tracing::info!("seeking the other replicas of {service}: {:?}", fellows.others);
        let settings = Settings {
            me,
            fellows: fellows.others,
            ability,
            fail,
            stall,
            founding,
            drops_diverged: drop_diverged,
        };
        Ok((Group::new(settings, self.started.elapsed()), peers))
    }
}
