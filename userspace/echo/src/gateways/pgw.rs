//! The packet gateway: it gives each connection its address.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use super::options;
use crate::engine::{Claim, Component, Need, Space, Step};
use crate::gtp::{Answer, Create, Created, PDN_IPV4, PDN_IPV4V6, Request, Response, cause};
use crate::values::{Ambr, Endpoint};

const ADDRESS: &str = "address";
const TEIDS: Space = Space { name: "pgw-teid", first: 1, last: u32::MAX };

#[derive(Clone)]
pub struct Pgw {
    pub control: IpAddr,
    /// At least a /30. Its first host address is left for the gateway.
    pub pool: Ipv4Net,
    pub dns: Vec<Ipv4Addr>,
    pub mtu: u16,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Connection {
    pub apn: String,
    pub address: Ipv4Addr,
    /// Ours, for both control and user packets.
    pub teid: u32,
    pub sgw: Option<Endpoint>,
    pub ambr: Ambr,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Session {
    sgw_teid: u32,
    pub connections: BTreeMap<u8, Connection>,
}

impl Pgw {
    fn create(&self, session: &mut Session, create: &Create, step: &mut Step<'_>) -> Result<Response, Need> {
        session.sgw_teid = create.control.teid;
        let cause = match create.pdn_type {
            PDN_IPV4 => cause::ACCEPTED,
            PDN_IPV4V6 => cause::NEW_PDN_TYPE,
            _ => return Ok(Response::Cause(cause::PDN_TYPE_NOT_SUPPORTED)),
        };
        let (first, last) = (self.pool.network().to_bits() + 2, self.pool.broadcast().to_bits() - 1);
        let Some(address) = step.try_pick(Space { name: ADDRESS, first, last })?.map(Ipv4Addr::from) else {
            return Ok(Response::Cause(cause::NO_ADDRESS_LEFT));
        };
        let (teid, bearer) = (step.pick(TEIDS)?, create.bearer);
        let connection =
            Connection { apn: create.apn.clone(), address, teid, sgw: create.user, ambr: create.ambr };
        session.connections.insert(bearer, connection);
        let (ours, options) =
            (Endpoint { address: self.control, teid }, options::answer(&create.options, &self.dns, self.mtu));
        Ok(Response::Created(Created { cause, control: ours, user: ours, address, options, bearer }))
    }
}

impl Component for Pgw {
    const PREFIX: &'static str = "pgw/";
    const IS_FIRST: bool = false;

    type Session = Session;
    type Request = Request;
    type Reply = Answer;

    fn execute(&self, session: &mut Session, request: &Request, step: &mut Step<'_>) -> Result<Answer, Need> {
        let response = match request {
            Request::Create(create) => self.create(session, create, step)?,
            Request::Delete { bearer } => match session.connections.remove(bearer) {
                Some(_) => Response::Cause(cause::ACCEPTED),
                None => Response::Cause(cause::CONTEXT_NOT_FOUND),
            },
            _ => Response::Cause(cause::NOT_SUPPORTED),
        };
        Ok(Answer { teid: session.sgw_teid, response })
    }

    fn claims(session: &Session) -> Vec<Claim> {
        let claims = |each: &Connection| [Claim(ADDRESS, each.address.to_bits()), TEIDS.claim(each.teid)];
        session.connections.values().flat_map(claims).collect()
    }

    fn reaches_further(_: &Session) -> bool {
        false
    }
}
