//! Tells one gateway's daemon how this host's servers are.

use std::net::SocketAddr;
use std::time::Duration;

use holdline_datapath::catalog::{self, Message};
use tokio::net::UdpSocket;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};

use crate::servers::Findings;

const PERIOD: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(200);
/// Long enough for a second try. An older gateway never answers.
const ANNOUNCE_TIMEOUT: Duration = Duration::from_millis(300);

/// The handle of a task that reports on every change, and once a [`PERIOD`].
pub struct Reporter {
    listed: watch::Sender<Vec<SocketAddr>>,
    is_heard: watch::Sender<bool>,
}

/// How to reach the gateway.
pub struct Channel {
    pub socket: UdpSocket,
    pub gateway: SocketAddr,
    pub key: [u8; 32],
}

impl Reporter {
    /// `listed` are the services that the gateway is known to have for this host.
    pub fn start(
        tasks: &mut JoinSet<()>,
        channel: Channel,
        findings: watch::Receiver<Findings>,
        listed: Vec<SocketAddr>,
    ) -> Self {
        let reporter = Self { listed: watch::Sender::new(listed), is_heard: watch::Sender::new(false) };
        tasks.spawn(report(channel, findings, reporter.listed.subscribe(), reporter.is_heard.clone()));
        reporter
    }

    /// Reports on a new list, and waits for the receipt. Heartbeats must not say earlier that the list is set
    /// up, since a gateway takes a replica that has never reported to be `up`.
    pub async fn announce(&self, listed: Vec<SocketAddr>) {
        self.is_heard.send_replace(false);
        self.listed.send_replace(listed);
        let mut is_heard = self.is_heard.subscribe();
        let _ = timeout(ANNOUNCE_TIMEOUT, is_heard.wait_for(|&is_heard| is_heard)).await;
    }
}

async fn report(
    Channel { socket, gateway, key }: Channel,
    mut findings: watch::Receiver<Findings>,
    mut listed: watch::Receiver<Vec<SocketAddr>>,
    is_heard: watch::Sender<bool>,
) {
    let mut buffer = vec![0; catalog::MAX_BYTES];
    let mut ticket = 0;
    let mut was_refused = false;
    loop {
        let sent = rand::random();
        let health = findings.borrow_and_update().health(&listed.borrow_and_update());
        // A failure is a loss like any other.
        let _ = socket.send_to(&Message::Health { nonce: sent, ticket, health }.seal(&key), gateway).await;
        let mut next_at = Instant::now() + RETRY;
        loop {
            let length = tokio::select! {
                Ok(length) = socket.recv(&mut buffer) => length,
                Ok(()) = findings.changed() => break,
                Ok(()) = listed.changed() => break,
                () = sleep_until(next_at) => break,
            };
            if let Some(Message::Receipt { nonce, is_accepted, next_ticket }) =
                Message::open(&buffer[..length], &key)
                && nonce == sent
            {
                ticket = next_ticket;
                if is_accepted {
                    is_heard.send_replace(true);
                    next_at = Instant::now() + PERIOD;
                } else if !was_refused {
                    next_at = Instant::now();
                }
                was_refused = !is_accepted;
            }
        }
    }
}
