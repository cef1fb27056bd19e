//! Labs against the real kernel. These tests need root.

mod life;
mod network;
mod processes;

use holdline_lab::Lab;

/// Hosts `a` and `b`, numbers 1 and 2 on the network `lan`.
fn pair() -> Lab {
    let lab = Lab::new().unwrap();
    lab.add_network("lan").unwrap();
    lab.add_host("a", "client", &[("lan", 1)]).unwrap();
    lab.add_host("b", "server", &[("lan", 2)]).unwrap();
    lab
}
