//! Measures fast re-route. It needs root, and the `holdline` binary beside it or named in `HOLDLINE`.

mod cost;
mod gap;

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use holdline_bench_reroute::member;
use holdline_node::Secret;

/// Measures fast re-route.
#[derive(Parser)]
enum Command {
    /// Nanoseconds a packet, beside an empty XDP program
    Cost,
    /// How long a key goes unanswered when its primary is killed
    Gap {
        /// For each hook
        #[arg(long, default_value = "200")]
        kills: NonZeroUsize,
    },
    #[command(hide = true)]
    Member { address: SocketAddr, gateway: SocketAddr, secret_file: PathBuf },
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Cost => cost::report(),
        Command::Gap { kills } => gap::report(kills.get()),
        Command::Member { address, gateway, secret_file } => {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            runtime.block_on(member::serve(address, gateway, &Secret::load(&secret_file)?))
        }
    }
}
