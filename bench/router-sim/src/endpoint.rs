//! One smoltcp stack with one socket, and the application on it.

use std::cell::Cell;
use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use smoltcp::iface::{Config, Interface, PollResult, SocketHandle, SocketSet};
use smoltcp::phy::{self, Device, DeviceCapabilities, Medium};
use smoltcp::socket::tcp::{Socket, SocketBuffer};
use smoltcp::time::Instant;
use smoltcp::wire::{HardwareAddress, IpCidr};

use crate::app::App;
use crate::packet::Segment;
use crate::plan::{MILLISECOND, Setup};
use crate::resender::Resender;

thread_local! {
    /// smoltcp takes timestamps from a plain function, so the stack that is being polled leaves its own here.
    static TIMESTAMP: Cell<u32> = const { Cell::new(0) };
}

#[derive(Default)]
struct Queues {
    incoming: VecDeque<Vec<u8>>,
    outgoing: Vec<Vec<u8>>,
    mtu: usize,
}

struct Received(Vec<u8>);
struct Sender<'a>(&'a mut Vec<Vec<u8>>);

impl phy::RxToken for Received {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl phy::TxToken for Sender<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, write: F) -> R {
        let mut packet = vec![0; length];
        let result = write(&mut packet);
        self.0.push(packet);
        result
    }
}

impl Device for Queues {
    type RxToken<'a> = Received;
    type TxToken<'a> = Sender<'a>;

    fn receive(&mut self, _: Instant) -> Option<(Received, Sender<'_>)> {
        Some((Received(self.incoming.pop_front()?), Sender(&mut self.outgoing)))
    }

    fn transmit(&mut self, _: Instant) -> Option<Sender<'_>> {
        Some(Sender(&mut self.outgoing))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ip, self.mtu);
        capabilities
    }
}

pub struct Endpoint {
    pub app: App,
    /// Whether the application is running.
    pub running: bool,
    /// A time-out sends what Nagle's algorithm has held back, as Linux's tail loss probe does.
    pub has_loss_probe: bool,
    setup: Setup,
    interface: Interface,
    queues: Queues,
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    may_act_at: u64,
    resender: Resender,
}

fn instant(now: u64) -> Instant {
    Instant::from_micros(now.cast_signed())
}

impl Endpoint {
    pub fn new(address: IpAddr, setup: Setup, app: App, seed: u64) -> Self {
        let mut queues = Queues { mtu: setup.mtu, ..Queues::default() };
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = seed;
        let mut interface = Interface::new(config, &mut queues, instant(0));
        interface.update_ip_addrs(|addresses| addresses.extend([IpCidr::new(address.into(), 8)]));
        let buffer = |bytes| SocketBuffer::new(vec![0; bytes]);
        let mut socket = Socket::new(buffer(setup.receive_buffer), buffer(setup.send_buffer));
        socket.set_nagle_enabled(setup.nagle);
        if setup.timestamps {
            socket.set_tsval_generator(Some(|| TIMESTAMP.get()));
        }
        let mut sockets = SocketSet::new(Vec::new());
        let handle = sockets.add(socket);
        Self {
            app,
            running: true,
            has_loss_probe: false,
            setup,
            interface,
            queues,
            sockets,
            handle,
            may_act_at: 0,
            resender: Resender::default(),
        }
    }

    pub fn socket(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    pub fn connect(&mut self, from: SocketAddr, to: SocketAddr) -> Result<(), String> {
        let socket = self.sockets.get_mut::<Socket<'_>>(self.handle);
        socket
            .connect(self.interface.context(), (to.ip(), to.port()), from.port())
            .map_err(|error| error.to_string())
    }

    pub fn deliver(&mut self, mut packet: Vec<u8>, segment: &Segment) {
        self.resender.received(segment);
        let room = (self.socket().recv_capacity() - self.socket().recv_queue()) as i32;
        let overflows = |ack| (segment.end().wrapping_sub(ack).cast_signed() - 1) > room;
        if segment.tcp.fin && self.resender.last_ack().is_some_and(overflows) {
            // smoltcp takes the FIN of a segment whose last bytes it has cut off.
            let mut segment = segment.clone();
            segment.tcp.fin = false;
            packet = segment.into_packet();
        }
        self.queues.incoming.push_back(packet);
    }

    /// Runs the stack and the application, and gives the IP packets that they send.
    pub fn poll(&mut self, now: u64) -> Result<Vec<(Vec<u8>, Segment)>, String> {
        TIMESTAMP.set(self.setup.clock.wrapping_add((now / MILLISECOND) as u32));
        self.run_stack(now);
        if self.running && now >= self.may_act_at && self.app.act(now, self.sockets.get_mut(self.handle))? {
            self.may_act_at = now + self.setup.pace;
            self.run_stack(now);
        }
        if self.queues.outgoing.is_empty() && self.socket().is_open() {
            self.queues.outgoing.extend(self.resender.resend(now, &self.app.own.bytes, TIMESTAMP.get()));
            if !self.queues.outgoing.is_empty() && self.has_loss_probe {
                self.socket().set_nagle_enabled(false);
            }
        }
        let read = |packet: Vec<u8>| {
            let segment = Segment::read(&packet)?;
            self.resender.sent(now, segment.clone());
            Ok((packet, segment))
        };
        self.queues.outgoing.drain(..).map(read).collect()
    }

    fn run_stack(&mut self, now: u64) {
        while !self.queues.incoming.is_empty() {
            self.interface.poll_ingress_single(instant(now), &mut self.queues, &mut self.sockets);
        }
        while self.interface.poll_egress(instant(now), &mut self.queues, &mut self.sockets)
            != PollResult::None
        {
            // With a window probe due and nothing left to probe with, smoltcp sends the same ACK for ever.
            if matches!(&self.queues.outgoing[..], [.., one, other] if one == other) {
                self.queues.outgoing.pop();
                return;
            }
        }
    }

    /// When to poll next, if no packet comes first.
    pub fn wake_at(&mut self, now: u64) -> Option<u64> {
        let stack =
            self.interface.poll_at(instant(now), &self.sockets).map(|at| at.total_micros().cast_unsigned());
        // smoltcp may go on asking to be polled at once, with nothing to send.
        let later = |at: u64| if at > now { at } else { now + 200 * MILLISECOND };
        let resend = self.resender.due().filter(|_| self.socket().is_open());
        [stack, resend, Some(self.may_act_at.max(self.app.resumes_at)).filter(|&at| at > now)]
            .into_iter()
            .flatten()
            .map(later)
            .min()
    }
}
