//! Reads and writes routes, for leaders and for `holdline route`.

use holdline_datapath::Error;
use holdline_datapath::gateway::Maps;
use holdline_router::steer::{MAX_CANDIDATES, MAX_ROUTES, Pool, Route};
use holdline_routes::{Answer, Change, Key, Refusal, Request, State, fitting};

use super::config::PoolProtocol;
use super::{Entry, Pools};

fn failed(error: Error) -> Refusal {
    Refusal::Kernel(error.to_string())
}

impl Pools {
    pub(super) fn position(&self, name: &str) -> Result<usize, Refusal> {
        self.0.iter().position(|entry| entry.config.name == name).ok_or_else(|| Refusal::NoPool(name.into()))
    }

    /// Answers a request whose signature is right.
    pub fn answer(&mut self, maps: &Maps, pool: &str, request: Request) -> Result<Answer, Refusal> {
        let index = self.position(pool)?;
        match request {
            Request::State => {}
            Request::List { after } => return Ok(Answer::Routes(fitting(self.0[index].routes.after(after)))),
            Request::Write { term, ticket, changes } => {
                self.0[index].admit(maps, term, ticket)?;
                self.write(maps, pool, changes)?;
            }
        }
        let entry = &self.0[index];
        let members = entry.members(maps).map_err(failed)?;
        Ok(Answer::State(State {
            term: entry.pool.term,
            ticket: entry.ticket,
            digest: entry.routes.digest(),
            members: members.into_iter().map(|member| (member.address, member.state)).collect(),
        }))
    }

    /// Makes `changes` if all are valid. Gives how many of their keys had a route before.
    pub fn write(&mut self, maps: &Maps, pool: &str, changes: Vec<Change>) -> Result<usize, Refusal> {
        let (index, total) =
            (self.position(pool)?, self.0.iter().map(|entry| entry.routes.len()).sum::<usize>());
        let entry = &mut self.0[index];
        changes.iter().try_for_each(|change| entry.check(change))?;
        let count = |had: bool, has: bool| {
            let fits = |(key, members): &&Change| {
                entry.routes.get(*key).is_empty() != had && members.is_empty() != has
            };
            changes.iter().filter(fits).count()
        };
        let (added, removed, replaced) = (count(false, true), count(true, false), count(true, true));
        if total + added > MAX_ROUTES + removed {
            return Err(Refusal::Full { limit: MAX_ROUTES });
        }
        for (key, members) in changes {
            let route_key = entry.route_key(key);
            if members.is_empty() {
                maps.routes.remove(&route_key).map_err(failed)?;
            } else {
                maps.routes.set(&route_key, &Route::new(&members)).map_err(failed)?;
            }
            entry.routes.set(key, members);
        }
        Ok(removed + replaced)
    }
}

impl Entry {
    /// Uses the ticket up, and fences earlier terms before any route of this one is written.
    fn admit(&mut self, maps: &Maps, term: u64, ticket: u64) -> Result<(), Refusal> {
        if term < self.pool.term {
            return Err(Refusal::Fenced { term: self.pool.term });
        }
        if ticket != self.ticket {
            return Err(Refusal::Stale { ticket: self.ticket });
        }
        self.ticket = rand::random();
        if term > self.pool.term {
            maps.pools.set(&self.config.listen.into(), &Pool { term, ..self.pool }).map_err(failed)?;
            self.pool.term = term;
        }
        Ok(())
    }

    fn check(&self, (key, members): &Change) -> Result<(), Refusal> {
        let is_its = match (*key, self.config.protocol) {
            (Key::Number(_), PoolProtocol::Datagram) => true,
            // An address with a scope would be a second name for one route in the kernel.
            (Key::Peer(peer), PoolProtocol::Sctp) => {
                peer.is_ipv4() == self.config.listen.is_ipv4() && peer == (peer.ip(), peer.port()).into()
            }
            _ => false,
        };
        if !is_its {
            return Err(Refusal::WrongKey(*key));
        }
        if members.len() > MAX_CANDIDATES {
            return Err(Refusal::TooLong { limit: MAX_CANDIDATES });
        }
        for (position, &member) in members.iter().enumerate() {
            if !self.config.members.contains(&member) {
                return Err(Refusal::NotMember(member));
            }
            if members[..position].contains(&member) {
                return Err(Refusal::Twice(member));
            }
        }
        Ok(())
    }
}
