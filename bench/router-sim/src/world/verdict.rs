//! Decides which losses a run may suffer. With equal replicas there are hardly any.

use std::rc::Rc;

use holdline_router::gateway::{Eviction, Phase};
use holdline_router::{Instant, Reason};
use smoltcp::socket::tcp::State;

use super::{DEADLINE, World};
use crate::endpoint::Endpoint;
use crate::network;
use crate::plan::{Blow, Fault};

impl World {
    /// Whether the client's stream can only be one that this replica writes too.
    fn is_equal(&self, replica: usize) -> bool {
        let own = &self.replicas[replica].endpoint.app.own;
        self.observer.sources.iter().all(|source| Rc::ptr_eq(source, own) || source == own)
    }

    /// The replicas that nothing is wrong with.
    fn survivors(&self) -> Vec<usize> {
        let is_sound = |&replica: &usize| {
            !self.plan.harms(replica) && !self.replicas[replica].has_differed && self.is_equal(replica)
        };
        (0..self.replicas.len()).filter(is_sound).collect()
    }

    /// Whether a failure has left only replicas that differ.
    fn is_doomed(&self) -> bool {
        let has_fallen = |blows: &[(u64, Blow)]| {
            blows.iter().filter(|(_, blow)| matches!(blow, Blow::Replica(..))).count()
        };
        has_fallen(&self.blows) < has_fallen(&self.plan.blows) && self.survivors().is_empty()
    }

    /// A healthy replica is evicted only if it differs, and is never said to be equal further than it is.
    pub(super) fn judge_eviction(&mut self, eviction: &Eviction, equal_bytes: u64) -> Result<(), String> {
        let replica = network::index_of(&eviction.replica.octets());
        self.tally.evictions += 1;
        let app = &self.replicas[replica].endpoint.app;
        if eviction.cause == Reason::EvictedDiffered {
            self.tally.differences += 1;
            let prefix = app.own.bytes.get(..equal_bytes as usize);
            if !prefix.is_some_and(|prefix| self.observer.sources.iter().any(|source| source.has(0, prefix)))
            {
                return Err(format!("r{replica} differs, and was said to be equal for {equal_bytes} bytes"));
            }
        }
        let is_over = app.is_done() || self.observer.is_reset_after_close;
        if !self.is_equal(replica) || self.replicas[replica].has_overshot {
            self.replicas[replica].has_differed = true;
        } else if !is_over && self.survivors().contains(&replica) {
            return Err(format!("the healthy r{replica} was evicted: {:?}", eviction.cause));
        }
        Ok(())
    }

    /// Ends the run at a RST to the client, if that had good cause.
    pub(super) fn judge_reset(&mut self, gateway: usize) -> Result<(), String> {
        let counted = |reason| self.gateways[gateway].machine.counted(reason) != 0;
        let buffer = |replica: usize| self.plan.replicas[replica].send_buffer;
        let in_flight = self.gateways[gateway].machine.record().map_or(0, |flow| flow.unacknowledged_bytes());
        if self.is_doomed() {
            self.tally.lost_to_difference += 1;
        } else if counted(Reason::ResetUnwitnessed) {
            self.tally.lost_unwitnessed += 1;
        } else if counted(Reason::ResetUnproven)
            && self.survivors().into_iter().all(|replica| buffer(replica) < in_flight as usize)
        {
            self.tally.lost_to_buffers += 1;
        } else {
            return Err("the client was reset".into());
        }
        self.is_lost = true;
        Ok(())
    }

    /// A last member's server that dies or hangs looks just as it would with no gateway.
    pub(super) fn judge_last_member(&mut self) -> Result<(), String> {
        let is_cut_short = self.client.app.is_cut_short;
        let members = self.members(self.active);
        let hangs = |&member: &usize| self.replicas[member].fault == Some(Fault::ServerHangs);
        let is_hung = !members.is_empty() && members.iter().all(hangs);
        // Nobody is left who knows of the connection, and the client has nothing to say.
        let machine = &self.gateways[self.active].machine;
        let now = Instant::from_ms(machine.role.clock.now_ms());
        let record = machine.record().filter(|flow| !flow.is_expired(now));
        let is_forgotten = self.agenda.now > DEADLINE / 2
            && self.client.socket().send_queue() == 0
            && record.is_none_or(|flow| flow.phase() != Phase::Established);
        if (is_cut_short || is_hung || is_forgotten) && self.is_doomed() {
            self.tally.lost_to_difference += 1;
            self.is_lost = true;
        } else if is_cut_short {
            return Err("the stream ended after a part of the replies".into());
        }
        Ok(())
    }

    /// A run is over when the client and each sound server have the whole stream, and no socket is left open under a
    /// server that could close it.
    pub(super) fn unfinished(&mut self) -> Option<&'static str> {
        let is_over = |endpoint: &mut Endpoint| {
            matches!(endpoint.socket().state(), State::Closed | State::TimeWait | State::Listen)
        };
        if self.is_lost {
            return None;
        }
        if !self.client.app.is_done() || !is_over(&mut self.client) {
            return Some("the client has not finished");
        }
        let survivors = self.survivors();
        self.replicas.iter_mut().enumerate().find_map(|(index, replica)| {
            if survivors.contains(&index) && !replica.endpoint.app.is_done() {
                Some("a healthy server has not finished")
            } else {
                (replica.is_up() && replica.endpoint.running && !is_over(&mut replica.endpoint))
                    .then_some("a replica's socket is open")
            }
        })
    }
}
