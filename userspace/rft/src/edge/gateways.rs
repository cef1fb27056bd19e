//! The leader's routes, kept in one gateway.

use std::net::SocketAddr;
use std::time::Duration;

use holdline_routes::{Client, Error, Routes};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::group::Lease;

/// How soon a gateway that has restarted gets its routes back.
const RECHECK: Duration = Duration::from_millis(500);
/// How long one try may take, so that a gateway that returns is not kept waiting by the client's back-off.
const PATIENCE: Duration = Duration::from_secs(2);

async fn write(client: &mut Client, lease: &Lease) -> Result<Option<String>, Error> {
    let listed = client.state().await?.members;
    let is_listed = |member: &SocketAddr| listed.iter().any(|(address, _)| address == member);
    let Some(stranger) = lease.members.iter().find(|member| !is_listed(member)) else {
        return client.sync(lease.term, &lease.routes).await.map(|_| None);
    };
    // The gateway would refuse every route for the sake of one member.
    let mut routes = Routes::default();
    routes.extend(
        lease.routes.after(None).map(|(key, members)| (key, members.into_iter().filter(is_listed).collect())),
    );
    client.sync(lease.term, &routes).await?;
    Ok(Some(format!("{stranger} gets no messages; add it to the `members` of the gateway's pool")))
}

pub fn spawn(gateway: SocketAddr, client: Client, leases: watch::Receiver<Option<Lease>>) {
    tokio::spawn(keep_routes(gateway, client, leases));
}

async fn keep_routes(gateway: SocketAddr, mut client: Client, mut leases: watch::Receiver<Option<Lease>>) {
    let mut last_trouble = None;
    loop {
        let lease = leases.borrow_and_update().clone();
        if let Some(lease) = lease {
            let written =
                timeout(PATIENCE, write(&mut client, &lease)).await.unwrap_or(Err(Error::Silent(gateway)));
            let trouble = written.unwrap_or_else(|error| Some(error.to_string()));
            if let Some(trouble) = trouble.as_ref().filter(|_| trouble != last_trouble) {
                tracing::warn!(%gateway, "writing routes: {trouble}");
            }
            last_trouble = trouble;
        }
        if let Ok(Err(_)) = timeout(RECHECK, leases.changed()).await {
            return;
        }
    }
}
