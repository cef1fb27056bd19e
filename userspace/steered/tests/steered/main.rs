//! The protocol on its own, on loopback sockets, and against another implementation of the documented format.

mod protocol;
mod sockets;

use holdline_node::Secret;

fn secret() -> Secret {
    Secret::from_bytes([7; 32])
}

fn body(length: usize) -> Vec<u8> {
    (0..length).map(|at| (at % 251) as u8).collect()
}
