//! Copies an established socket to another host, with `TCP_REPAIR`. No packet may reach either meanwhile.

use std::ffi::c_int;
use std::io;
use std::os::fd::AsRawFd;

use bytes::Bytes;
use libc::{SOL_SOCKET, SOL_TCP, TCP_QUEUE_SEQ, TCP_REPAIR, TCP_REPAIR_QUEUE, TCP_REPAIR_WINDOW};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv, send};
use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket, Type};

use crate::group::Name;

const ESTABLISHED: u8 = 1;
const CLOSED: u8 = 7;
const OFF_WITHOUT_PROBE: c_int = -1;
const NO_QUEUE: c_int = 0;
const RECEIVE_QUEUE: c_int = 1;
const SEND_QUEUE: c_int = 2;
const SO_BUF_LOCK: c_int = 72;
/// The oldest buffer of a send queue may be partly acknowledged, and is read whole.
const MAX_BUFFER_BYTES: usize = 512 << 10;
/// What a server may have set, and a copy keeps.
const KEPT_OPTIONS: [(c_int, c_int); 5] = [
    (SOL_TCP, libc::TCP_NODELAY),
    (SOL_TCP, libc::TCP_KEEPIDLE),
    (SOL_TCP, libc::TCP_KEEPINTVL),
    (SOL_TCP, libc::TCP_KEEPCNT),
    (SOL_SOCKET, libc::SO_KEEPALIVE),
];

#[derive(Deserialize, Serialize)]
pub struct Image {
    next_to_receive: u32,
    next_to_write: u32,
    /// Output that is not acknowledged. It ends at `next_to_write`.
    queue: Bytes,
    unsent: usize,
    /// TCP option kinds, each with its value.
    agreed: Vec<[u32; 2]>,
    window: [u32; 5],
    kept: [c_int; KEPT_OPTIONS.len()],
}

/// The start of `tcp_info`.
pub struct Info([u64; 17]);

/// `T` is made of integers.
fn get<T: Copy + Default>(socket: &Socket, level: c_int, name: c_int) -> io::Result<T> {
    let (mut value, mut length) = (T::default(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the buffer has that length.
    Errno::result(unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, name, (&raw mut value).cast(), &mut length)
    })?;
    Ok(value)
}

fn set<T: ?Sized>(socket: &Socket, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let (start, length) = (std::ptr::from_ref(value).cast(), size_of_val(value) as libc::socklen_t);
    // SAFETY: the value has that length.
    Ok(Errno::result(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, start, length) })
        .map(drop)?)
}

fn queued(socket: &Socket, request: libc::Ioctl) -> io::Result<usize> {
    let mut bytes: c_int = 0;
    // SAFETY: these requests write one int.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), request, &raw mut bytes) })?;
    Ok(bytes as usize)
}

impl Info {
    pub fn of(socket: &Socket) -> io::Result<Self> {
        get(socket, SOL_TCP, libc::TCP_INFO).map(Self)
    }

    pub fn is_closed(&self) -> bool {
        self.0[0].to_ne_bytes()[0] == CLOSED
    }

    /// A FIN counts as one.
    pub fn bytes_received(&self) -> u64 {
        self.0[16]
    }
}

/// None if the socket is closing, or has unread input.
pub fn dump(socket: &Socket) -> io::Result<Option<Image>> {
    let [state, _, _, _, _, options, scales, _] = Info::of(socket)?.0[0].to_ne_bytes();
    if state != ESTABLISHED || queued(socket, libc::FIONREAD)? != 0 {
        return Ok(None);
    }
    let mut kept = [0; KEPT_OPTIONS.len()];
    for (value, (level, name)) in kept.iter_mut().zip(KEPT_OPTIONS) {
        *value = get(socket, level, name)?;
    }
    let read = || {
        let (mut queue, unsent) = (
            vec![0; queued(socket, libc::TIOCOUTQ)? + MAX_BUFFER_BYTES],
            queued(socket, libc::SIOCOUTQNSD as _)?,
        );
        set(socket, SOL_TCP, TCP_REPAIR_QUEUE, &SEND_QUEUE)?;
        let next_to_write = get(socket, SOL_TCP, TCP_QUEUE_SEQ)?;
        let length = recv(socket.as_raw_fd(), &mut queue, MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT)?;
        set(socket, SOL_TCP, TCP_REPAIR_QUEUE, &RECEIVE_QUEUE)?;
        let (timestamps, sack, scale) = (options & 1 != 0, options & 2 != 0, options & 4 != 0);
        let scales = u32::from(scales & 15) | u32::from(scales >> 4) << 16;
        let all = [
            (true, [2, get(socket, SOL_TCP, libc::TCP_MAXSEG)?]),
            (scale, [3, scales]),
            (sack, [4, 0]),
            (timestamps, [8, 0]),
        ];
        Ok(Some(Image {
            next_to_receive: get(socket, SOL_TCP, TCP_QUEUE_SEQ)?,
            next_to_write,
            queue: Bytes::copy_from_slice(&queue[..length]),
            unsent,
            agreed: all.into_iter().filter_map(|(is_agreed, option)| is_agreed.then_some(option)).collect(),
            window: get(socket, SOL_TCP, TCP_REPAIR_WINDOW)?,
            kept,
        }))
    };
    set(socket, SOL_TCP, TCP_REPAIR, &1)?;
    let image = read();
    leave_repair(socket).and(image)
}

fn leave_repair(socket: &Socket) -> io::Result<()> {
    set(socket, SOL_TCP, TCP_REPAIR_QUEUE, &NO_QUEUE)?;
    set(socket, SOL_TCP, TCP_REPAIR, &OFF_WITHOUT_PROBE)?;
    // That has cleared it, and the next server could not have the port.
    socket.set_reuse_address(true)
}

fn write_all(socket: &Socket, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        bytes = &bytes[send(socket.as_raw_fd(), bytes, MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL)?..];
    }
    Ok(())
}

/// Gives the copy, and its present timestamp.
pub fn restore(name: Name, image: &Image) -> io::Result<(Socket, u32)> {
    let socket = Socket::new(Domain::for_address(name.service), Type::STREAM, None)?;
    let (sent, unsent) = image.queue.split_at(image.queue.len().saturating_sub(image.unsent));
    set(&socket, SOL_TCP, TCP_REPAIR, &1)?;
    for (queue, seq) in [
        (RECEIVE_QUEUE, image.next_to_receive),
        (SEND_QUEUE, image.next_to_write.wrapping_sub(image.queue.len() as u32)),
    ] {
        set(&socket, SOL_TCP, TCP_REPAIR_QUEUE, &queue)?;
        set(&socket, SOL_TCP, TCP_QUEUE_SEQ, &seq)?;
    }
    socket.bind(&name.service.into())?;
    socket.connect(&name.client.into())?;
    set(&socket, SOL_TCP, libc::TCP_REPAIR_OPTIONS, &image.agreed[..])?;
    set(&socket, SOL_SOCKET, libc::SO_SNDBUFFORCE, &((2 * image.queue.len() + (64 << 10)) as c_int))?;
    write_all(&socket, sent)?;
    // It starts as a follower, whose window the gateway's next word opens.
    let [updated_at, _, largest, receive, advertised_at] = image.window;
    set(&socket, SOL_TCP, TCP_REPAIR_WINDOW, &[updated_at, 0, largest, receive, advertised_at])?;
    leave_repair(&socket)?;
    write_all(&socket, unsent)?;
    set(&socket, SOL_SOCKET, SO_BUF_LOCK, &0)?;
    KEPT_OPTIONS
        .into_iter()
        .zip(image.kept)
        .try_for_each(|((level, name), value)| set(&socket, level, name, &value))?;
    let timestamp = get(&socket, SOL_TCP, libc::TCP_TIMESTAMP)?;
    Ok((socket, timestamp))
}
