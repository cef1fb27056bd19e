//! The daemon's side of `holdline store`.

use std::net::SocketAddr;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use bytes::Bytes;
use holdline_node::{Reply, RoleError};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::{Value, from_value, json};

use crate::peer::Peer;
use crate::{Condition, Health, Member, Space, Store};

const EXPORT_KEYS: usize = 512;
/// An export page ends after the group of reads that takes it past this.
const EXPORT_BYTES: usize = 4 << 20;
const EXPORT_READS_AT_ONCE: usize = 16;

/// Bytes, as base64 in JSON.
#[derive(Clone)]
pub(crate) struct Blob(pub Bytes);

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = BASE64_STANDARD.decode(String::deserialize(deserializer)?).map_err(de::Error::custom)?;
        Ok(Self(bytes.into()))
    }
}

/// One key of a backup.
#[derive(Serialize, Deserialize)]
pub(crate) struct Item {
    pub space: Space,
    pub key: Blob,
    pub value: Blob,
}

/// One row of `store peers` and `store locate`.
#[derive(Serialize, Deserialize)]
pub(crate) struct PeerRow {
    pub address: SocketAddr,
    pub id: String,
    pub region: String,
    pub site: String,
    pub health: Health,
    pub super_peer: bool,
    pub slots: usize,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Location {
    pub home: String,
    pub slot: u32,
    pub holders: Vec<PeerRow>,
}

/// Answers `store.VERB`. Only `export` and `import` reach beyond the public space.
pub(crate) async fn answer(store: &Store, verb: &str, args: Value) -> Reply {
    Ok(match verb {
        "get" => json!(store.get(from_value::<Blob>(args)?.0).await?.map(Blob)),
        "put" => {
            let (Blob(key), Blob(value), condition) = from_value(args)?;
            json!(store.put(key, value, condition).await?)
        }
        "del" => json!(store.delete(from_value::<Blob>(args)?.0).await?),
        "locate" => {
            let Blob(key) = from_value(args)?;
            json!(store.with_peer(move |peer| locate(peer, &key)).await?)
        }
        "peers" => json!(store.with_peer(|peer| peers(peer)).await?),
        "leave" => json!(store.with_peer(Peer::leave).await??),
        "remove" => {
            let address = from_value(args)?;
            json!(store.with_peer(move |peer| peer.remove(address)).await??)
        }
        "export" => {
            let (space, after): (Space, Option<Blob>) = from_value(args)?;
            json!(export(store, space, after.map(|after| after.0)).await?)
        }
        "import" => {
            let (items, condition) = from_value(args)?;
            json!(import(store, items, condition).await?)
        }
        _ => return Err(format!("the store has no verb {verb:?}").into()),
    })
}

fn row(peer: &Peer, Member { profile, life }: Member) -> PeerRow {
    let region = peer.layout().region_of(profile.id);
    PeerRow {
        address: profile.address,
        id: format!("{:016x}", profile.id.0),
        region: peer.layout().regions()[region].clone(),
        site: profile.site.clone(),
        health: life.health(),
        super_peer: peer.super_peer_of(region) == Some(profile.id),
        slots: peer.table().ring().slots_of(profile.id).len(),
    }
}

fn peers(peer: &Peer) -> Vec<PeerRow> {
    let members = peer.table().members().filter(|member| member.life.health() != Health::Gone);
    let mut rows: Vec<_> = members.map(|member| row(peer, member)).collect();
    rows.sort_by(|a, b| (&a.region, &a.site, a.address).cmp(&(&b.region, &b.site, b.address)));
    rows
}

fn locate(peer: &Peer, key: &[u8]) -> Location {
    let (layout, table) = (peer.layout(), peer.table());
    let slot = layout.slot_of(key);
    let holders =
        table.ring().holders(slot).filter_map(|id| table.member(id)).map(|member| row(peer, member));
    Location { home: layout.regions()[layout.home(slot)].clone(), slot, holders: holders.collect() }
}

/// Some keys with their values, and where to go on.
async fn export(
    store: &Store,
    space: Space,
    after: Option<Bytes>,
) -> Result<(Vec<Item>, Option<Blob>), RoleError> {
    let store = store.space(space);
    let page = store.scan([], after, EXPORT_KEYS).await?;
    let (mut items, mut bytes) = (Vec::new(), 0);
    for keys in page.keys.chunks(EXPORT_READS_AT_ONCE) {
        let mut tickets = Vec::new();
        for key in keys {
            tickets.push(store.start_get(key.clone()).await);
        }
        for (key, ticket) in keys.iter().zip(tickets) {
            if let Some(entry) = ticket.value().await? {
                bytes += entry.value.len();
                items.push(Item { space, key: Blob(key.clone()), value: Blob(entry.value) });
            }
        }
        if bytes >= EXPORT_BYTES {
            return Ok((items, keys.last().cloned().map(Blob)));
        }
    }
    Ok((items, page.next.map(Blob)))
}

/// Gives how many were written.
async fn import(store: &Store, items: Vec<Item>, condition: Condition) -> Result<u64, RoleError> {
    let mut tickets = Vec::new();
    for Item { space, key, value } in items {
        tickets.push(store.space(space).start_write(key.0, Some(value.0), condition).await);
    }
    let mut written = 0;
    for ticket in tickets {
        written += u64::from(ticket.written().await?);
    }
    Ok(written)
}
