//! The servers that suites run as processes, so that they can be killed.

use clap::Subcommand;
use holdline_lab::Outcome;

#[derive(Debug, Subcommand)]
pub enum Peer {
    Tcp(holdline_bench_tcp::Peer),
    Member(holdline_bench_reroute::member::Peer),
    Sctp(holdline_sctp_pair::EchoServer),
}

impl Peer {
    pub fn serve(self) -> Outcome {
        let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build();
        Ok(match self {
            Self::Tcp(peer) => peer.serve(),
            Self::Member(peer) => runtime()?.block_on(peer.serve()),
            Self::Sctp(peer) => runtime()?.block_on(peer.serve()),
        }?)
    }
}
