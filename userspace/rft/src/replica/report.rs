//! What a replica tells its operator.

use super::Replica;
use super::slot::{Duty, Slot};
use crate::directory::{Assignment, Key, Seat};
use crate::link::key_of;
use crate::status::{ContextStatus, MemberStatus, State, Status};
use crate::{Role, XApp};

impl<X: XApp> Replica<X> {
    pub fn status(&self) -> Status {
        let (world, directory) = (&self.world, &self.world.directory);
        let log_bytes = |slot: &Slot<_>| match &slot.duty {
            Duty::Lead(lead) => lead.log.bytes().len(),
            _ => slot.pending.bytes().len(),
        };
        Status {
            xapp: world.config.xapp.clone(),
            state: match (self.is_seated(), world.outlook.leader) {
                (false, _) => State::Joining,
                (true, Some(_)) => State::Serving,
                (true, None) => State::Leaderless,
            },
            failure: None,
            leader: world.outlook.leader,
            term: world.outlook.term,
            founded_ms: directory.epoch.generation.unix_ms,
            members: directory.seats.iter().map(|seat| self.member_status(seat)).collect(),
            contexts: directory.contexts.len(),
            unsettled: self.busy.count(),
            log_bytes: self.slots.values().map(log_bytes).sum(),
            counters: world.counters,
        }
    }

    fn member_status(&self, seat: &Seat) -> MemberStatus {
        let own = (*seat == self.world.me).then(|| (false, self.is_overloaded()));
        let state = match own.or(self.world.heard(seat.id).map(|heard| (heard.is_late, heard.is_overloaded)))
        {
            None => "down",
            Some((true, _)) => "late",
            Some((_, true)) => "overloaded",
            Some(_) => "up",
        };
        MemberStatus {
            address: seat.address,
            state: state.into(),
            primaries: self.world.directory.load(seat.id),
        }
    }

    /// Every context, or the one that is named, with its state.
    pub fn contexts(&self, name: Option<&str>) -> Vec<ContextStatus> {
        let describe = |(&key, context): (&Key, &Assignment)| {
            let slot = self.slots.get(&key);
            let copy = slot.and_then(|slot| slot.copy.as_ref());
            ContextStatus {
                name: context.name.clone(),
                key,
                holders: self.world.directory.route(key),
                role: slot.map_or(Role::None, Slot::role),
                sequence: copy.map(|(version, _)| version.sequence),
                state: name.and(copy).map(|(_, state)| format!("{:?}", state.context)),
            }
        };
        let contexts = &self.world.directory.contexts;
        match name {
            Some(name) => contexts.get_key_value(&key_of(name)).map(describe).into_iter().collect(),
            None => contexts.iter().map(describe).collect(),
        }
    }

    /// This member's copy of a context.
    #[cfg(test)]
    pub fn copy(&self, name: &str) -> Option<&X::Context> {
        Some(&self.slots.get(&key_of(name))?.copy.as_ref()?.1.context)
    }
}
