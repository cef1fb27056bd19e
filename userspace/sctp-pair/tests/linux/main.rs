//! Real processes and sockets in network namespaces, against the SCTP of a user-mode Linux kernel.

mod guard;
mod sockets;
mod takeover;

const ECHO: &str = env!("CARGO_BIN_EXE_holdline-sctp-echo");
