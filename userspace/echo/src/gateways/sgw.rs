//! The serving gateway: it knows both ends of each bearer on S1-U.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::Tunnel;
use crate::engine::{Abandoned, Claim, Component, Engine, Need, Space, Step};
use crate::gtp::{Answer, Call, Create, Created, Request, Response, Stamp, cause};
use crate::values::{Endpoint, Imsi};

const CONTROL_TEIDS: Space = Space { name: "sgw-teid", first: 1, last: u32::MAX };
/// The lower half is for S5, whose TEIDs follow from the MME's.
const UPLINK_TEIDS: Space = Space { name: "uplink-teid", first: 1 << 31, last: u32::MAX };

#[derive(Clone)]
pub struct Sgw {
    pub control: IpAddr,
    /// Where eNodeBs send GTP-U.
    pub user: IpAddr,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Session {
    mme_teid: u32,
    /// Ours on S11, while there is a bearer.
    teid: Option<u32>,
    /// Each with the PGW's control TEID.
    bearers: BTreeMap<u8, (Tunnel, u32)>,
}

impl Session {
    pub fn tunnels(&self) -> impl Iterator<Item = &Tunnel> {
        self.bearers.values().map(|(tunnel, _)| tunnel)
    }
}

impl Sgw {
    /// The key that the store has while a bearer has this uplink TEID.
    pub fn uplink_key(teid: u32) -> String {
        UPLINK_TEIDS.claim(teid).key()
    }

    fn create(&self, session: &mut Session, create: &Create, step: &mut Step<'_>) -> Result<Response, Need> {
        let (mme_teid, bearer) = (create.control.teid, create.bearer);
        session.mme_teid = mme_teid;
        // The PGW is told these before our commit, so they come from a number that is committed already.
        let control = Endpoint { address: self.control, teid: mme_teid };
        let user = Some(Endpoint { address: self.user, teid: mme_teid << 4 | u32::from(bearer) });
        let created =
            match step.gateway(0, Request::Create(Box::new(Create { control, user, ..create.clone() })))? {
                Response::Created(created) => created,
                refusal => return Ok(refusal),
            };
        let teid = session.teid.map_or_else(|| step.pick(CONTROL_TEIDS), Ok)?;
        let uplink = Endpoint { address: self.user, teid: step.pick(UPLINK_TEIDS)? };
        let (apn, address) = (create.apn.clone(), created.address);
        let tunnel =
            Tunnel { bearer, apn, address, uplink, downlink: None, ambr: create.ambr, qci: create.qos.qci };
        session.teid = Some(teid);
        session.bearers.insert(bearer, (tunnel, created.control.teid));
        Ok(Response::Created(Created {
            control: Endpoint { address: self.control, teid },
            user: uplink,
            ..created
        }))
    }
}

impl Component for Sgw {
    const PREFIX: &'static str = "sgw/";
    const IS_FIRST: bool = false;

    type Session = Session;
    type Request = Request;
    type Reply = Answer;

    fn execute(&self, session: &mut Session, request: &Request, step: &mut Step<'_>) -> Result<Answer, Need> {
        let response = match *request {
            Request::Create(ref create) => self.create(session, create, step)?,
            Request::Modify { bearer, enb } => match session.bearers.get_mut(&bearer) {
                Some((tunnel, _)) => {
                    tunnel.downlink = Some(enb);
                    Response::Modified { bearer, user: tunnel.uplink }
                }
                None => Response::Cause(cause::CONTEXT_NOT_FOUND),
            },
            Request::ReleaseAccess => {
                session.bearers.values_mut().for_each(|(tunnel, _)| tunnel.downlink = None);
                Response::Cause(cause::ACCEPTED)
            }
            Request::Delete { bearer } => match session.bearers.remove(&bearer) {
                Some((_, pgw_teid)) => {
                    session.teid.take_if(|_| session.bearers.is_empty());
                    step.gateway(pgw_teid, Request::Delete { bearer })?
                }
                None => Response::Cause(cause::CONTEXT_NOT_FOUND),
            },
            Request::DownlinkData { .. } | Request::Promise => Response::Cause(cause::NOT_SUPPORTED),
        };
        Ok(Answer { teid: session.mme_teid, response })
    }

    fn claims(session: &Session) -> Vec<Claim> {
        let uplinks = session.tunnels().map(|tunnel| UPLINK_TEIDS.claim(tunnel.uplink.teid));
        uplinks.chain(session.teid.map(|teid| CONTROL_TEIDS.claim(teid))).collect()
    }

    fn reaches_further(_: &Session) -> bool {
        true
    }
}

impl Engine<Sgw> {
    /// The Downlink Data Notification for a phone, if it has a bearer with no eNodeB.
    pub async fn notification(&self, imsi: Imsi) -> Result<Option<Call>, Abandoned> {
        let (_, record) = self.read(imsi).await?;
        let idle = record.session.tunnels().find(|tunnel| tunnel.downlink.is_none());
        Ok(idle.map(|tunnel| Call {
            teid: record.session.mme_teid,
            stamp: Stamp::bare(imsi, record.ballot),
            request: Request::DownlinkData { bearer: tunnel.bearer },
        }))
    }
}
