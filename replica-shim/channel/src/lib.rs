//! What the library inside a server and its supervisor, `holdline exec`, say to each other.
//!
//! Each process has one sequenced-packet socket. A message is a run of [`Record`]s, and the descriptors that come
//! with it belong to those records in order. Both ends come from one binary, so the format has no version.

use std::collections::VecDeque;
use std::io::{IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};

use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

/// Holds `DOOR:PORT,PORT`: the descriptor that takes new channels, and the ports of this host's services.
pub const VARIABLE: &str = "HOLDLINE_SHIM";
/// The library's own `listen` calls have this as a third argument. Any other has bypassed it.
pub const LISTEN_MARK: u32 = 0x686c_6c6e;
/// The longest message.
pub const MAX_MESSAGE_BYTES: usize = 160 << 10;
/// The most descriptors with one message.
pub const MAX_DESCRIPTORS: usize = 128;
/// What a record takes besides its payload.
pub const HEADER_BYTES: usize = 21;

/// The door and the ports in the value of [`VARIABLE`].
pub fn read_variable(value: &str) -> Option<(RawFd, Vec<u16>)> {
    let (door, ports) = value.split_once(':')?;
    Some((door.parse().ok()?, ports.split(',').filter_map(|port| port.parse().ok()).collect()))
}

macro_rules! kinds {
    ($($(#[$meaning:meta])* $name:ident,)+) => {
        /// What a record says about the listener or connection `id`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u8)]
        pub enum Kind {
            $($(#[$meaning])* $name,)+
        }

        const KINDS: &[Kind] = &[$(Kind::$name,)+];
    };
}

kinds! {
    /// To the server, with a socket: the `number`th connection. The payload is `LISTENER LOCAL PEER`.
    Accept,
    /// To the server, with a socket: a connection to the listener that is not replicated.
    Stray,
    /// To the server: what one read returns, from offset `number`.
    Data,
    /// To the server: the client has finished.
    End,
    /// To the server: the connection is broken on every replica.
    Abort,
    /// To the server: another of its processes now reads the connection.
    Lost,
    /// To the server: save your state for attempt `id`, and stand still.
    Save,
    /// To the server: go on.
    Resume,
    /// To the server: the connection counts as accepted. The rest is from [`Kind::Kept`].
    Adopt,
    /// To the server, with a file: take this state.
    Restore,
    /// With a socket: listen on this, with a backlog of `number`.
    Listen,
    /// This process waits for the listener's next connection, and may have `number` descriptors.
    Idle,
    /// This process reads the connection, from offset `number`.
    Claim,
    /// The server has read up to offset `number`.
    Consumed,
    /// The first `number` bytes of output have the CRC-32 in the payload.
    Mark,
    /// This process has closed its last descriptor for it.
    Close,
    /// The child of the next [`Kind::Fork`] has it too.
    Inherit,
    /// With the child's channel.
    Fork,
    /// This process can save and restore the server's state.
    Hook,
    /// An accepted connection, read up to `number`, with what the library needs to go on with it.
    Kept,
    /// With a file: the state for attempt `id`, unless `number` is not zero.
    Saved,
    /// The state has been taken, unless `number` is not zero.
    Restored,
    /// The server does what the payload says, which cannot be replicated.
    Violation,
}

/// One thing said.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    /// What it says.
    pub kind: Kind,
    /// What it is about.
    pub id: u64,
    /// See [`Kind`].
    pub number: u64,
    /// See [`Kind`].
    pub payload: &'a [u8],
}

impl<'a> Record<'a> {
    /// A record with no payload.
    pub fn new(kind: Kind, id: u64, number: u64) -> Self {
        Self { kind, id, number, payload: &[] }
    }

    /// The same with a payload.
    #[must_use]
    pub fn with(self, payload: &'a [u8]) -> Self {
        Self { payload, ..self }
    }

    /// The listener of an [`Kind::Accept`] or a [`Kind::Stray`], and the local and the peer's address of the former.
    pub fn arrival(self) -> (Option<u64>, Option<(SocketAddr, SocketAddr)>) {
        if self.kind == Kind::Stray {
            return (Some(self.id), None);
        }
        let mut words = str::from_utf8(self.payload).unwrap_or_default().split(' ');
        let listener = words.next().and_then(|id| id.parse().ok());
        let mut address = || words.next()?.parse().ok();
        (listener, address().zip(address()))
    }

    /// Adds it to a message.
    pub fn push_to(self, message: &mut Vec<u8>) {
        message.push(self.kind as u8);
        message.extend(self.id.to_ne_bytes());
        message.extend(self.number.to_ne_bytes());
        message.extend((self.payload.len() as u32).to_ne_bytes());
        message.extend_from_slice(self.payload);
    }

    /// The records of a message, up to the first that is not whole.
    pub fn all_in(mut message: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let (&kind, rest) = message.split_first()?;
            let (&id, rest) = rest.split_first_chunk()?;
            let (&number, rest) = rest.split_first_chunk()?;
            let (&length, rest) = rest.split_first_chunk()?;
            let (payload, rest) = rest.split_at_checked(u32::from_ne_bytes(length) as usize)?;
            message = rest;
            let (id, number) = (u64::from_ne_bytes(id), u64::from_ne_bytes(number));
            Some(Self { kind: *KINDS.get(usize::from(kind))?, id, number, payload })
        })
    }
}

/// Sends one message.
pub fn send(channel: RawFd, message: &[u8], descriptors: &[RawFd], flags: MsgFlags) -> Result<(), Errno> {
    let rights = [ControlMessage::ScmRights(descriptors)];
    let control = &rights[..usize::from(!descriptors.is_empty())];
    loop {
        match sendmsg::<()>(channel, &[IoSlice::new(message)], control, flags | MsgFlags::MSG_NOSIGNAL, None)
        {
            Err(Errno::EINTR) => {}
            sent => return sent.map(drop),
        }
    }
}

/// Takes one message if one waits, and gives its length. The end of the channel is `EPIPE`.
pub fn receive(channel: RawFd, buffer: &mut [u8]) -> Result<Option<(usize, VecDeque<OwnedFd>)>, Errno> {
    let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!([RawFd; MAX_DESCRIPTORS]));
    let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_CMSG_CLOEXEC;
    let message = match recvmsg::<()>(channel, &mut parts, Some(&mut control), flags) {
        Err(Errno::EAGAIN | Errno::EINTR) => return Ok(None),
        Ok(message) if message.bytes == 0 => return Err(Errno::EPIPE),
        received => received?,
    };
    let mut descriptors = VecDeque::new();
    // The space is enough, so only the limit on open files can have cut them short.
    for control in message.cmsgs().map_err(|_| Errno::EMFILE)? {
        if let ControlMessageOwned::ScmRights(received) = control {
            // SAFETY: the kernel has just made these for us.
            descriptors.extend(received.into_iter().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }));
        }
    }
    Ok(Some((message.bytes, descriptors)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_cut_message_gives_its_whole_records(payloads: Vec<Vec<u8>>, cut: prop::sample::Index) {
            let records: Vec<_> = payloads.iter().zip(KINDS).map(|(payload, &kind)| Record::new(kind, 7, 9).with(payload)).collect();
            let mut message = Vec::new();
            records.iter().for_each(|record| record.push_to(&mut message));
            prop_assert_eq!(&Record::all_in(&message).collect::<Vec<_>>(), &records);
            let before: Vec<_> = Record::all_in(&message[..cut.index(message.len() + 1)]).collect();
            prop_assert!(records.starts_with(&before));
        }
    }
}
