//! Sends Cancel-Location-Requests.

use std::sync::Arc;
use std::time::Duration;

use holdline_diameter::s6a::{self, Command};
use holdline_diameter::{Connection, Outcome};
use rand::seq::IndexedRandom;

use super::Service;
use crate::mailbox::Cancellation;
use crate::records;

/// More than this wait in the store.
pub const MAX_IN_FLIGHT: usize = 1024;
const COLLECT_INTERVAL: Duration = Duration::from_secs(1);

impl Service {
    /// Sends in the background, so that a dead MME does not delay the new one.
    pub(super) async fn cancel(self: &Arc<Self>, cancellation: Cancellation) {
        let Ok(slot) = self.cancellations.clone().try_acquire_owned() else {
            return cancellation.post(&self.records).await;
        };
        let service = self.clone();
        tokio::spawn(async move {
            if !service.deliver(&cancellation).await {
                cancellation.post(&service.records).await;
            }
            drop(slot);
        });
    }

    /// Sends what waits in the store for the peer on this connection, until it closes.
    pub async fn collect_cancellations(self: &Arc<Self>, connection: &Connection) {
        let remote = connection.remote();
        while remote.applications.contains(&s6a::APPLICATION) {
            for cancellation in Cancellation::collect(&self.records, &remote.identity.host).await {
                self.cancel(cancellation).await;
            }
            if tokio::time::timeout(COLLECT_INTERVAL, connection.closed()).await.is_ok() {
                break;
            }
        }
    }

    /// Says whether the matter is settled.
    async fn deliver(&self, Cancellation { imsi, mme, reason, .. }: &Cancellation) -> bool {
        let Some(connection) = self.connection_to(&mme.via) else { return false };
        let Ok(serving) = self.records.get(&records::mme(imsi)).await else { return false };
        if serving.flatten().is_some_and(|serving| serving.host == mme.host) {
            // The phone has gone back there since.
            return true;
        }
        let command = Command::CancelLocation { mme: mme.host.clone(), reason: *reason };
        let request = s6a::Request { imsi: imsi.clone(), command }.to_message(&self.local, &mme.realm);
        let answer = connection.request(request).await;
        answer.is_ok_and(|answer| answer.outcome() != Ok(Outcome::TOO_BUSY))
    }

    /// Any connection that speaks S6a: instances of one MME may share a name.
    fn connection_to(&self, peer: &str) -> Option<Connection> {
        let leads_there = |connection: &&Connection| {
            let remote = connection.remote();
            remote.identity.host == peer && remote.applications.contains(&s6a::APPLICATION)
        };
        let peers = self.peers();
        let candidates: Vec<_> = peers.values().filter(leads_there).collect();
        // At random, so that a retry does not keep choosing an instance that hangs.
        candidates.choose(&mut rand::rng()).map(|&chosen| chosen.clone())
    }
}
