//! Asks the kernel what XDP a driver has. Attaching a program to find out would reset the card.

use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket};

const HEADER_BYTES: usize = 20;
/// Generic netlink's own family, its command to look one up, and the attributes for a family's id and name.
const CONTROL: (u16, u8, u16, u16) = (0x10, 3, 1, 2);
/// The family `netdev`: its command to get a device, and the attributes for XDP features and the index.
const DEVICE: (u8, u16, u16) = (1, 3, 1);
const BASIC_AND_REDIRECT: u64 = 0b11;

/// Sends one command with one attribute, and gives the attribute `wanted` of the answer.
fn ask(
    socket: &OwnedFd,
    (family, command, wanted, given): (u16, u8, u16, u16),
    value: &[u8],
) -> Option<Vec<u8>> {
    let attribute = [&(4 + value.len() as u16).to_ne_bytes()[..], &given.to_ne_bytes(), value].concat();
    let length = (HEADER_BYTES + attribute.len()).next_multiple_of(4);
    let mut request = [
        &(length as u32).to_ne_bytes()[..],
        &family.to_ne_bytes(),
        &1_u16.to_ne_bytes(),
        &[0; 8],
        &[command, 1, 0, 0],
        &attribute,
    ]
    .concat();
    request.resize(length, 0);
    send(socket.as_raw_fd(), &request, MsgFlags::empty()).ok()?;
    let mut answer = vec![0; 16 << 10];
    let length = recv(socket.as_raw_fd(), &mut answer, MsgFlags::MSG_DONTWAIT)
        .ok()
        .filter(|_| answer[4..6] == family.to_ne_bytes())?;
    find_attribute(answer.get(HEADER_BYTES..length)?, wanted).map(<[u8]>::to_vec)
}

pub(crate) fn find_attribute(mut rest: &[u8], wanted: u16) -> Option<&[u8]> {
    while let Some(&[a, b, c, d]) = rest.first_chunk() {
        let length = usize::from(u16::from_ne_bytes([a, b]));
        let value = rest.get(4..length)?;
        if u16::from_ne_bytes([c, d]) == wanted {
            return Some(value);
        }
        rest = rest.get(length.next_multiple_of(4)..)?;
    }
    None
}

pub fn can_redirect(index: u32) -> Option<bool> {
    let socket =
        socket(AddressFamily::Netlink, SockType::Raw, SockFlag::SOCK_CLOEXEC, SockProtocol::NetlinkGeneric)
            .ok()?;
    let family = u16::from_ne_bytes(*ask(&socket, CONTROL, b"netdev\0")?.first_chunk()?);
    let features = ask(&socket, (family, DEVICE.0, DEVICE.1, DEVICE.2), &index.to_ne_bytes())?;
    Some(u64::from_ne_bytes(*features.first_chunk()?) & BASIC_AND_REDIRECT == BASIC_AND_REDIRECT)
}
