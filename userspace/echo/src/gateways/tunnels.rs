//! The committed sessions, as a user plane needs them.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::Sgw;
use crate::engine::{Component, Record};
use crate::protocol;
use crate::store::{Entry, Scan, Store, Unavailable};
use crate::values::{Ambr, Endpoint, Imsi};

/// One default bearer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tunnel {
    /// The EPS bearer identity.
    pub bearer: u8,
    /// The network that it leads to, in lower case.
    pub apn: String,
    /// The phone's address.
    pub address: Ipv4Addr,
    /// Our end, which never changes.
    pub uplink: Endpoint,
    /// The eNodeB's end. An idle phone has none.
    pub downlink: Option<Endpoint>,
    /// The limit for this network.
    pub ambr: Ambr,
    /// The QoS class.
    pub qci: u8,
}

/// All the bearers of one phone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Session {
    /// The phone.
    pub imsi: Imsi,
    /// The request ID, shifted left by 8 and counting its side effects. Keep only the highest that you have seen.
    pub version: u64,
    /// Empty once the phone has detached.
    pub tunnels: Vec<Tunnel>,
}

/// What a follower of the sessions learns.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum News {
    /// Every session will now be given: at the start, and again after changes were missed.
    Listing,
    /// Every session that there was at [`News::Listing`] has been given.
    Listed,
    /// A session as it was at some time since the listing began. Versions may repeat or go back.
    Session(Session),
}

/// Follows the SGW's sessions: each that there is, and each change.
pub struct Sessions {
    store: Arc<dyn Store>,
    changes: Option<mpsc::Receiver<Entry>>,
    listing: Option<Scan>,
    listed: VecDeque<Entry>,
}

fn read(entry: &Entry) -> Option<News> {
    let imsi = entry.key.strip_prefix(Sgw::PREFIX).and_then(|digits| digits.parse().ok());
    let (Some(imsi), Ok(record)) = (imsi, protocol::decode::<Record<Sgw>>(&entry.value)) else {
        tracing::warn!(key = entry.key, "passing over a session that cannot be read");
        return None;
    };
    let tunnels = record.session.tunnels().cloned().collect();
    Some(News::Session(Session { imsi, version: record.version(), tunnels }))
}

impl Sessions {
    /// Nothing is read until [`next`](Self::next).
    pub fn follow(store: Arc<dyn Store>) -> Self {
        Self { store, changes: None, listing: None, listed: VecDeque::new() }
    }

    /// The next piece of news. After an error, call it again. Cancelling it loses nothing.
    pub async fn next(&mut self) -> Result<News, Unavailable> {
        loop {
            let Some(changes) = &mut self.changes else {
                // The watch comes first, so that nothing falls between it and the listing.
                self.changes = Some(self.store.watch(Sgw::PREFIX).await?);
                (self.listing, self.listed) = (Some(Scan::new(Sgw::PREFIX)), VecDeque::new());
                return Ok(News::Listing);
            };
            // Changes go first, since phones wait for them and a long listing would overflow the watch.
            let entry = match (changes.try_recv().ok().or_else(|| self.listed.pop_front()), &mut self.listing)
            {
                (Some(entry), _) => entry,
                (None, Some(scan)) => {
                    let Some(page) = scan.next(&*self.store).await? else {
                        self.listing = None;
                        return Ok(News::Listed);
                    };
                    self.listed = page.into();
                    continue;
                }
                (None, None) => {
                    let Some(entry) = changes.recv().await else {
                        self.changes = None;
                        continue;
                    };
                    entry
                }
            };
            if let Some(news) = read(&entry) {
                return Ok(news);
            }
        }
    }
}
