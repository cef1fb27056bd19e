//! An SCTP echo server for tests and benchmarks, alone or as one of a pair.

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use holdline_heartbeat::{Condition, Presence};
use holdline_node::Secret;

use crate::{Echo, Pair, PairConfig};

/// Echoes SCTP messages, and prints its role each time that it changes.
#[derive(Debug, Parser)]
pub struct EchoServer {
    /// The SCTP address to serve
    #[arg(long, value_name = "ADDR:PORT")]
    listen: SocketAddr,
    /// Our UDP address for the link to the partner
    #[arg(long, value_name = "ADDR:PORT", requires_all = ["partner", "secret_file"])]
    link: Option<SocketAddr>,
    /// The partner's --link
    #[arg(long, value_name = "ADDR:PORT", requires = "link")]
    partner: Option<SocketAddr>,
    /// A file of 64 hex digits, the same for both
    #[arg(long, value_name = "FILE", requires = "link")]
    secret_file: Option<PathBuf>,
    /// A gateway to send heartbeats to, from the address of --link; may be repeated
    #[arg(long, value_name = "ADDR:PORT", requires = "link")]
    gateway: Vec<SocketAddr>,
    /// Multiply the silences that the pair tolerates, for a loaded machine
    #[arg(long, value_name = "FACTOR", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=1000))]
    patience: u32,
    /// Carry on alone only on evidence that the partner's process has ended
    #[arg(long)]
    strict: bool,
}

impl EchoServer {
    /// Serves until the terminator stops.
    pub async fn serve(self) -> Result<()> {
        let mut config = match self.link.zip(self.partner) {
            Some((link, partner)) => PairConfig::new(self.listen, link, partner),
            None => PairConfig::lone(self.listen),
        };
        config.strict = self.strict;
        let silences: [&mut Duration; 3] =
            [&mut config.takeover_after, &mut config.alone_after, &mut config.start_after];
        for silence in silences {
            *silence *= self.patience;
        }
        let secret = self.secret_file.as_deref().map(Secret::load).transpose()?;
        let key = secret.as_ref().map(|secret| secret.derive("sctp echo pair")).unwrap_or_default();
        let (pair, _outputs) = Pair::start(config, key, Echo::default)?;
        let member = self.link.filter(|_| !self.gateway.is_empty());
        let beat = |(link, secret): (SocketAddr, Secret)| {
            Presence::start((link.ip(), self.listen.port()).into(), &self.gateway, &secret)
        };
        let presence = member.zip(secret).map(beat).transpose()?;
        let mut role = pair.role();
        loop {
            let current = *role.borrow_and_update();
            if let Some(presence) = &presence {
                presence.set(if current.is_available() { Condition::Ready } else { Condition::Unavailable });
            }
            writeln!(std::io::stdout(), "{current}")?;
            role.changed().await.context("the terminator has stopped")?;
        }
    }
}
