//! A pool member that echoes each message, with the role that it arrived in as the first byte.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use holdline_heartbeat::{Condition, Presence};
use holdline_node::Secret;
use holdline_steered::Role;

/// The channel of members and their clients.
pub const CHANNEL: &str = "re-route bench";

/// Echoes steered datagrams, as a member of a pool
#[derive(Debug, clap::Args)]
pub struct Peer {
    address: SocketAddr,
    gateway: SocketAddr,
    secret_file: PathBuf,
}

impl Peer {
    /// Serves until a message says `quit`. `overloaded`, `unavailable` and `ready` change its condition.
    pub async fn serve(&self) -> Result<()> {
        serve(self.address, self.gateway, &Secret::load(&self.secret_file)?).await
    }
}

async fn serve(address: SocketAddr, gateway: SocketAddr, secret: &Secret) -> Result<()> {
    let (sender, mut receiver) = holdline_steered::bind(address, CHANNEL, secret).await?;
    let presence = Presence::start(address, &[gateway], secret)?;
    presence.set(Condition::Ready);
    loop {
        let mut message = receiver.recv().await?;
        match &message.body[..] {
            b"quit" => return Ok(()),
            b"ready" => presence.set(Condition::Ready),
            b"overloaded" => presence.set(Condition::Overloaded),
            b"unavailable" => presence.set(Condition::Unavailable),
            _ => {}
        }
        // The role takes the place of the first byte, so that the longest message can be answered.
        if let Some(first) = message.body.first_mut() {
            *first = u8::from(message.role == Role::Backup);
        }
        sender.send(message.from, message.key, &message.body).await?;
    }
}
