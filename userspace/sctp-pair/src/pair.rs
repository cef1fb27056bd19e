//! Runs a member on a thread of its own, so that a busy runtime cannot make it look dead.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use holdline_sctp::{RawSocket, Time};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::socket::{setsockopt, sockopt};
use tokio::sync::{mpsc, oneshot, watch};

use crate::application::Application;
use crate::config::{PairConfig, StartError};
use crate::guard;
use crate::member::{Action, Member, Role, Status};

const INPUT_QUEUE: usize = 4096;
const QUERY_QUEUE: usize = 64;
const OUTPUT_QUEUE: usize = 65_536;
/// Taken from one source before the others get their turn.
const BATCH: usize = 64;
const LINK_BUFFER_BYTES: usize = 4 << 20;

type Query<A> = Box<dyn FnOnce(&Member<A>) + Send>;

/// The member's thread has ended, which only a panic in the application causes.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the SCTP terminator has stopped")]
pub struct Stopped;

/// This process's member of a pair. Dropping it stops the member, and the partner carries on.
pub struct Pair<A: Application> {
    local: SocketAddr,
    inputs: mpsc::Sender<A::Input>,
    queries: Option<mpsc::Sender<Query<A>>>,
    wake: Arc<EventFd>,
    role: watch::Receiver<Role>,
    thread: Option<JoinHandle<()>>,
}

fn open_link(ours: SocketAddr, theirs: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(ours)?;
    // A connected socket reports ICMP "port unreachable", the quickest sign that the partner has died.
    socket.connect(theirs)?;
    socket.set_nonblocking(true)?;
    if setsockopt(&socket, sockopt::RcvBufForce, &LINK_BUFFER_BYTES).is_err() {
        setsockopt(&socket, sockopt::RcvBuf, &LINK_BUFFER_BYTES)?;
    }
    Ok(socket)
}

impl<A> Pair<A>
where
    A: Application + 'static,
    A::Input: Send,
    A::Output: Send,
{
    /// Starts the member in the calling thread's network namespace, and returns it with its outputs.
    ///
    /// `key` must be the partner's too. `new_application` runs whenever neither member has any state.
    pub fn start(
        mut config: PairConfig,
        key: [u8; 32],
        new_application: impl FnMut() -> A + Send + 'static,
    ) -> Result<(Self, mpsc::Receiver<A::Output>), StartError> {
        config.validate()?;
        let sctp = RawSocket::bind(config.listen)?;
        config.listen = sctp.local();
        if config.guard {
            sctp.set_mark(guard::MARK)
                .and_then(|()| guard::install(config.listen))
                .map_err(StartError::Guard)?;
        }
        let open =
            |(ours, theirs)| open_link(ours, theirs).map_err(|error| StartError::Link(ours, theirs, error));
        let link = config.link.map(open).transpose()?;
        let wake = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC);
        let wake = Arc::new(wake.map_err(|errno| StartError::Thread(errno.into()))?);
        let (inputs, input_queue) = mpsc::channel(INPUT_QUEUE);
        let (queries, query_queue) = mpsc::channel(QUERY_QUEUE);
        let (outputs, output_queue) = mpsc::channel(OUTPUT_QUEUE);
        let (role_sender, role) = watch::channel(Role::Joining);
        let edge = Edge {
            sctp,
            link,
            wake: wake.clone(),
            inputs: input_queue,
            queries: query_queue,
            outputs,
            role: role_sender,
            started: (SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(), Instant::now()),
        };
        let run = move || {
            let member = Member::new(config, &key, rand::random(), edge.now(), new_application);
            edge.run(member.expect("the settings were validated"));
        };
        let thread =
            std::thread::Builder::new().name("sctp-pair".into()).spawn(run).map_err(StartError::Thread)?;
        let pair =
            Self { local: config.listen, inputs, queries: Some(queries), wake, role, thread: Some(thread) };
        Ok((pair, output_queue))
    }

    /// The SCTP address served.
    pub fn local(&self) -> SocketAddr {
        self.local
    }

    /// The member's role, now and as it changes. It ends as [`Role::Joining`] when the member stops.
    pub fn role(&self) -> watch::Receiver<Role> {
        self.role.clone()
    }

    /// Hands the application an input, waiting while the log is full. A standby relays it.
    pub async fn input(&self, input: A::Input) -> Result<(), Stopped> {
        self.inputs.send(input).await.map_err(|_| Stopped)?;
        self.wake.write(1).map(drop).map_err(|_| Stopped)
    }

    /// Role and totals.
    pub async fn status(&self) -> Result<Status, Stopped> {
        self.query(Member::status).await
    }

    /// Reads this member's copy of the application, if it has one. Be brief: the member waits meanwhile.
    pub async fn inspect<T: Send + 'static>(
        &self,
        read: impl FnOnce(&A) -> T + Send + 'static,
    ) -> Result<Option<T>, Stopped> {
        self.query(|member| member.application().map(read)).await
    }

    async fn query<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Member<A>) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        let (reply, answer) = oneshot::channel();
        let query: Query<A> = Box::new(move |member| drop(reply.send(read(member))));
        self.queries.as_ref().ok_or(Stopped)?.send(query).await.map_err(|_| Stopped)?;
        self.wake.write(1).map_err(|_| Stopped)?;
        answer.await.map_err(|_| Stopped)
    }
}

impl<A: Application> Drop for Pair<A> {
    fn drop(&mut self) {
        self.queries = None;
        // Waits, so that the ports are free afterwards. A panic there has been reported already.
        if let (Ok(_), Some(thread)) = (self.wake.write(1), self.thread.take()) {
            let _ = thread.join();
        }
    }
}

struct Edge<A: Application> {
    sctp: RawSocket,
    link: Option<UdpSocket>,
    wake: Arc<EventFd>,
    inputs: mpsc::Receiver<A::Input>,
    queries: mpsc::Receiver<Query<A>>,
    outputs: mpsc::Sender<A::Output>,
    role: watch::Sender<Role>,
    started: (Duration, Instant),
}

impl<A: Application> Edge<A> {
    fn now(&self) -> Time {
        self.started.0 + self.started.1.elapsed()
    }

    fn run(mut self, mut member: Member<A>) {
        let mut buffer = [0; 2048];
        while !self.queries.is_closed() {
            let _ = self.wake.read();
            self.read_link(&mut member, &mut buffer);
            for _ in 0..BATCH {
                let Ok(packet) = self.sctp.recv() else { break };
                member.handle_packet(self.now(), packet);
            }
            for _ in 0..BATCH {
                let Some(input) = (!member.is_congested()).then(|| self.inputs.try_recv().ok()).flatten()
                else {
                    break;
                };
                member.handle_input(self.now(), input);
            }
            member.handle_timeout(self.now());
            self.act(&mut member);
            if *self.role.borrow() != member.role() {
                tracing::info!(role = %member.role(), "the SCTP terminator has a new role");
                self.role.send_replace(member.role());
            }
            if let Ok(query) = self.queries.try_recv() {
                query(&member);
            }
            let has_work = !self.queries.is_empty() || !(self.inputs.is_empty() || member.is_congested());
            if !has_work && !self.queries.is_closed() {
                self.wait(member.deadline());
            }
        }
    }

    /// Reads all that waits, so that a member that was frozen learns what happened before it does anything.
    fn read_link(&self, member: &mut Member<A>, buffer: &mut [u8]) {
        let Some(link) = &self.link else { return };
        let mut partner_gone = false;
        // The kernel charges at least 512 bytes a datagram, and doubles the size asked for.
        for _ in 0..LINK_BUFFER_BYTES / 256 {
            match link.recv(buffer) {
                Ok(length) => member.handle_datagram(self.now(), &buffer[..length]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => partner_gone |= error.kind() == ErrorKind::ConnectionRefused,
            }
        }
        if partner_gone {
            member.handle_partner_gone(self.now());
        }
    }

    fn act(&self, member: &mut Member<A>) {
        while let Some(action) = member.poll_action() {
            match action {
                Action::Packet(packet) => self.sctp.send(&packet),
                Action::Output(output) => {
                    if self.outputs.try_send(output).is_err() {
                        member.count_dropped_output();
                    }
                }
                Action::Datagram(datagram) => {
                    let failure = self.link.as_ref().and_then(|link| link.send(&datagram).err());
                    if failure.is_some_and(|error| error.kind() == ErrorKind::ConnectionRefused) {
                        self.read_link(member, &mut [0; 2048]);
                        member.handle_partner_gone(self.now());
                    }
                }
            }
        }
    }

    fn wait(&self, deadline: Option<Time>) {
        let sources =
            [self.sctp.as_fd(), self.wake.as_fd()].into_iter().chain(self.link.as_ref().map(AsFd::as_fd));
        let mut sources: Vec<_> = sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let timeout =
            deadline.map(|deadline| deadline.saturating_sub(self.now()).min(Duration::from_secs(60)));
        // An interruption only brings the next round forward.
        let _ = ppoll(&mut sources, timeout.map(Into::into), None);
    }
}

impl<A: Application> Drop for Edge<A> {
    fn drop(&mut self) {
        self.role.send_replace(Role::Joining);
    }
}
