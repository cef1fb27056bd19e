//! Keeps the kernel's tunnels in step with the store, and does for them what needs the core.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use holdline_node::{Node, RoleError};
use holdline_userplane::{self as plane, Need, UserPlane};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::Pager;
use super::work::Tasks;
use crate::config::Config;
use crate::gateways::{News, Session, Sessions, Sgw};
use crate::store::Store;
use crate::values::Imsi;

const RETRY: Duration = Duration::from_millis(100);
/// Further needs wait in the user plane's queue.
const MAX_NEEDS_IN_PROGRESS: usize = 1024;
const PAGE_TRIES: usize = 10;

pub async fn start(
    node: &Node,
    config: plane::Config,
    (store, pager): (Arc<dyn Store>, Pager),
    tasks: &Tasks,
) -> Result<Arc<UserPlane>, RoleError> {
    let (plane, needs) = UserPlane::start(&node.config.run_dir, config).await?;
    let plane = Arc::new(plane);
    tasks.spawn(follow(plane.clone(), Sessions::follow(store.clone())));
    tasks.spawn(serve(plane.clone(), needs, store, pager));
    Ok(plane)
}

/// Removes the tunnels, programs, device and NAT that a stopped daemon left.
pub async fn undo(node: &Node, config: Config) -> Result<(), RoleError> {
    match config.user_plane() {
        Some(table) => Ok(plane::undo(&node.config.run_dir, &table).await?),
        None => Ok(()),
    }
}

fn for_kernel(session: &Session) -> plane::Session {
    let bearers = session.tunnels.iter().map(|tunnel| plane::Bearer {
        teid: tunnel.uplink.teid,
        address: tunnel.address,
        enodeb: tunnel.downlink.and_then(|end| match end.address {
            IpAddr::V4(address) => Some((address, end.teid)),
            IpAddr::V6(_) => None,
        }),
        uplink_kbps: tunnel.ambr.uplink_kbps,
        downlink_kbps: tunnel.ambr.downlink_kbps,
    });
    plane::Session { owner: session.imsi.to_bits(), version: session.version, bearers: bearers.collect() }
}

async fn follow(plane: Arc<UserPlane>, mut sessions: Sessions) {
    loop {
        match sessions.next().await {
            Ok(News::Listing) => plane.begin_rebuild(),
            Ok(News::Listed) => plane.end_rebuild(),
            Ok(News::Session(session)) => plane.update(&for_kernel(&session)),
            Err(error) => {
                if plane.fall_out_of_step() {
                    tracing::warn!("user plane: tunnels stay as they are, since {error}");
                }
                sleep(RETRY).await;
            }
        }
    }
}

async fn serve(plane: Arc<UserPlane>, mut needs: mpsc::Receiver<Need>, store: Arc<dyn Store>, pager: Pager) {
    let mut running = JoinSet::new();
    while let Some(need) = needs.recv().await {
        while running.try_join_next().is_some() {}
        if running.len() >= MAX_NEEDS_IN_PROGRESS {
            running.join_next().await;
        }
        let (plane, store, pager) = (plane.clone(), store.clone(), pager.clone());
        running.spawn(async move {
            match need {
                Need::Page { owner } => page(&pager, Imsi::from_bits(owner)).await,
                Need::Verify { teid, from } => {
                    if store.get(&Sgw::uplink_key(teid)).await == Ok(None) {
                        plane.deny(teid, from);
                    }
                }
            }
        });
    }
}

async fn page(pager: &Pager, imsi: Imsi) {
    for _ in 0..PAGE_TRIES {
        match pager.downlink_data(imsi).await {
            Ok(_) => return,
            Err(error) => tracing::debug!(%imsi, %error, "cannot page yet"),
        }
        sleep(RETRY).await;
    }
}
