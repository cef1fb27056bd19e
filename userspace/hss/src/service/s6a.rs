//! S6a (TS 29.272 section 5.2).

use std::sync::Arc;

use holdline_diameter::dictionary::{PUA_FLAGS, ULA_FLAGS, VISITED_PLMN_ID};
use holdline_diameter::s6a::{self, Ambr, Command, Request, Subscription, Vector};
use holdline_diameter::{Fault, Identity, Message, Outcome};
use oxirush_security::Plmn;

use super::{Served, Service, unknown};
use crate::mailbox::Cancellation;
use crate::sqn::Domain;
use crate::subscriber::{Mme, Profile};
use crate::{aka, records};

/// The allocation and retention priority of every default bearer: the middle of 1 to 15.
const BEARER_PRIORITY: u32 = 8;

impl Service {
    pub(super) async fn serve_s6a(self: &Arc<Self>, message: &Message, via: &str) -> Served {
        let Request { imsi, command } = Request::parse(message)?;
        let Identity { host, realm } = Identity::origin_of(message)?;
        let subscriber = self.records.get(&records::profile(&imsi)).await?.ok_or_else(|| unknown(&imsi));
        let body = match command {
            Command::AuthenticationInformation { plmn, vectors, resync } => {
                let not_a_plmn = |_| VISITED_PLMN_ID.bytes(plmn).invalid("is not an MCC and an MNC");
                let network = Plmn::from_nas_octets(plmn).map_err(not_a_plmn)?;
                let vectors = self.vectors(&subscriber?, Domain::Eps, vectors, resync).await?;
                let vectors: Vec<_> = vectors.iter().map(|vector| aka::for_eps(vector, network)).collect();
                vec![Vector::to_avp(&vectors)]
            }
            Command::UpdateLocation { .. } => {
                let subscription = subscription(subscriber?.profile);
                self.move_to(&imsi, Mme { host, realm, via: via.to_owned() }).await?;
                vec![ULA_FLAGS.u32(0), subscription.to_avp()]
            }
            Command::PurgeUe => {
                subscriber?;
                let forget = |mme: &mut Option<Mme>| mme.take_if(|mme| mme.host == host).is_some();
                let was_serving = self.records.update(&records::mme(&imsi), forget).await?;
                vec![PUA_FLAGS.u32(if was_serving { s6a::PUA_FREEZE_M_TMSI } else { 0 })]
            }
            Command::CancelLocation { .. } => {
                return Err(Fault::new(Outcome::COMMAND_UNSUPPORTED, "only an HSS cancels a location"));
            }
        };
        Ok((Outcome::SUCCESS, body))
    }

    async fn move_to(self: &Arc<Self>, imsi: &str, new: Mme) -> Result<(), Fault> {
        // Kept across attempts: after a write in doubt, the next attempt may find the new MME.
        let mut displaced = None;
        let replace = |mme: &mut Option<Mme>| {
            displaced = mme.replace(new.clone()).filter(|old| old.host != new.host).or(displaced.take());
        };
        self.records.update(&records::mme(imsi), replace).await?;
        if let Some(old) = displaced {
            self.cancel(Cancellation::new(imsi, old, s6a::CANCEL_MME_UPDATE)).await;
        }
        Ok(())
    }
}

fn subscription(profile: Profile) -> Subscription {
    let bps = |mbps: u32| mbps.saturating_mul(1_000_000);
    let ambr = Ambr { uplink_bps: bps(profile.uplink_mbps), downlink_bps: bps(profile.downlink_mbps) };
    let apns = profile.apns.into_iter();
    let apns = apns.map(|apn| s6a::Apn { name: apn.name, qci: apn.qci, priority: BEARER_PRIORITY, ambr });
    Subscription { msisdn: profile.msisdn, ambr, apns: apns.collect() }
}
