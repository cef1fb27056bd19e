//! The replica's heartbeats, and the pokes that their answers call for.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use holdline_datapath::Error;
use holdline_heartbeat::{Edition, Heart, News, Plan};
use holdline_router::Key;
use holdline_router::heartbeat::Signs;
use holdline_router::wire::Mac;

use crate::poker::{Occasion, Trigger};
use crate::{Config, socket};

/// How long after losing a gateway to keep poking, which covers the time that VRRP takes to move the addresses.
const TAKEOVER: Duration = Duration::from_secs(5);

/// `applied` gives the list that the host already has from a gateway. The last beat asks the gateways to wait
/// for a restart.
pub fn start(
    config: &Config,
    key: Key,
    mac: Mac,
    trigger: Trigger,
    applied: impl Fn(IpAddr) -> Edition,
) -> Result<Heart, Error> {
    let open = |&address| Ok((SocketAddr::new(address, config.port), socket::to_gateway(config, address)?));
    let gateways = config.gateways.iter().map(open).collect::<Result<_, Error>>()?;
    let plan =
        Plan { gateways, key, mac, port: 0, first_signs: Signs::empty(), last_signs: Signs::RESTARTING };
    let mut lost_at = None;
    let react = move |news| match news {
        News::Lost => lost_at = Some(Instant::now()),
        News::Answer(signs) => {
            if signs.contains(Signs::MISSED) {
                trigger.pull(Occasion::Everything);
            }
            if signs.contains(Signs::ALARM) {
                trigger.pull(Occasion::Alarm);
            }
            // The next gateway then knows each connection before a retransmission has to be spent on teaching it.
            if lost_at.is_some_and(|lost_at| lost_at.elapsed() < TAKEOVER) {
                trigger.pull(Occasion::Takeover);
            }
        }
    };
    Heart::start(plan, applied, react)
        .map_err(|error| Error::kernel("start the heartbeat thread", error, "raise the limit on tasks"))
}
