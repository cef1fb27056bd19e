//! Cancellations that wait in the store, one list for each Diameter peer, until some HSS that has
//! a connection to that peer collects them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::records::{self, Records};
use crate::subscriber::Mme;

/// Beyond this, the oldest are dropped. With the longest names, a list stays below 1 MiB.
const MAX_WAITING: usize = 1024;
const LIFETIME: Duration = Duration::from_secs(3600);

/// A Cancel-Location-Request that is owed to an MME.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cancellation {
    pub imsi: String,
    pub mme: Mme,
    /// Cancellation-Type.
    pub reason: u32,
    expires_seconds: u64,
}

impl Cancellation {
    pub fn new(imsi: &str, mme: Mme, reason: u32) -> Self {
        Self { imsi: imsi.to_owned(), mme, reason, expires_seconds: (records::now() + LIFETIME).as_secs() }
    }

    fn is_current(&self) -> bool {
        records::now().as_secs() < self.expires_seconds
    }

    pub async fn post(&self, records: &Records) {
        let append = |waiting: &mut Vec<Self>| {
            waiting
                .retain(|other| other.is_current() && (&other.imsi, &other.mme) != (&self.imsi, &self.mme));
            waiting.push(self.clone());
            waiting.drain(..waiting.len().saturating_sub(MAX_WAITING));
        };
        if let Err(error) = records.update(&records::mailbox(&self.mme.via), append).await {
            tracing::warn!(imsi = self.imsi, mme = self.mme.host, %error, "cannot queue a cancellation");
        }
    }

    /// Takes what waits for `peer`. A write in doubt may have emptied the list, so all that any
    /// attempt saw is given, even if the last fails: a second cancellation does no harm.
    pub async fn collect(records: &Records, peer: &str) -> Vec<Self> {
        let mut taken = Vec::new();
        if let Err(error) = records.update(&records::mailbox(peer), |waiting| take(waiting, &mut taken)).await
        {
            tracing::debug!(peer, %error, "cannot empty the list of cancellations");
        }
        taken
    }
}

/// One attempt at emptying a list.
fn take(waiting: &mut Vec<Cancellation>, taken: &mut Vec<Cancellation>) {
    waiting.retain(|each| each.is_current() && !taken.contains(each));
    taken.append(waiting);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_an_attempt_in_doubt_took_is_kept_once() {
        let mme = Mme { host: "mme".into(), realm: "realm".into(), via: "mme".into() };
        let [first, second] = ["1", "2"].map(|imsi| Cancellation::new(imsi, mme.clone(), 0));
        let mut taken = Vec::new();
        // The first attempt's write is lost, and the second's is stored.
        for mut waiting in [vec![first.clone()], vec![first.clone(), second.clone()], Vec::new()] {
            take(&mut waiting, &mut taken);
            assert_eq!(waiting, []);
        }
        assert_eq!(taken, [first, second]);
    }
}
