//! Keeps the host's kernel from rejecting peers while the member's process is dead.
//!
//! Packets keep coming until the gateway notices. With no socket to take them, the kernel answers with ICMP
//! "protocol unreachable", or with ABORT if it has SCTP, and either ends the association. So the rules have to
//! outlive the process, and are never removed.

use std::io;
use std::net::SocketAddr;

/// Tells our own ABORTs from the kernel's.
pub const MARK: u32 = 0x5c7b_0000;

fn rules(listen: SocketAddr) -> String {
    let (address, port) = (listen.ip(), listen.port());
    let (family, unknown_protocol) = if address.is_ipv4() {
        ("ip", "icmp type destination-unreachable icmp code 2")
    } else {
        ("ip6", "icmpv6 type parameter-problem icmpv6 code 1")
    };
    let table = format!("{family} holdline_sctp_{}_{port}", address.to_string().replace(['.', ':'], "_"));
    let source = if address.is_unspecified() { String::new() } else { format!("{family} saddr {address}") };
    // The byte after the common header is the first chunk's type: 6 is ABORT, and 14 SHUTDOWN COMPLETE.
    format!(
        "add table {table}
         delete table {table}
         table {table} {{
             chain output {{
                 type filter hook output priority raw
                 {source} {unknown_protocol} counter drop
                 {source} meta l4proto 132 th sport {port} @th,96,8 {{ 6, 14 }} meta mark != {MARK} counter drop
             }}
         }}\n"
    )
}

pub fn install(listen: SocketAddr) -> io::Result<()> {
    holdline_node::nft::apply(&rules(listen))
}
