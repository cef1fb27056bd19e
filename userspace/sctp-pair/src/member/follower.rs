//! The member that copies the other: first joining, then standby.

use std::collections::VecDeque;

use super::leader::Inheritance;
use super::{MAX_BACKLOG_BYTES, Shared};
use crate::application::Application;
use crate::channel::Channel;
use crate::machine::{Effects, Machine, ReplicaError, Step};
use crate::protocol::{Beat, Claim, Record, Segment};

struct Replica<A: Application> {
    channel_id: u64,
    channel: Channel,
    machine: Option<Machine<A>>,
    paired: bool,
    /// Effects that the active one may not have let out, each with the offset after its record.
    unreleased: VecDeque<(u64, Effects<A::Output>)>,
    /// Steps that we relayed and have not yet seen in the log.
    unlogged: VecDeque<Vec<u8>>,
    unlogged_bytes: u64,
}

pub struct Follower<A: Application> {
    replica: Option<Replica<A>>,
    /// The last channel offered, so that one we gave up on is not followed again.
    last_channel_id: Option<u64>,
}

impl<A: Application> Default for Follower<A> {
    fn default() -> Self {
        Self { replica: None, last_channel_id: None }
    }
}

impl<A: Application> Replica<A> {
    fn new(channel_id: u64) -> Self {
        Self {
            channel_id,
            channel: Channel::default(),
            machine: None,
            paired: false,
            unreleased: VecDeque::new(),
            unlogged: VecDeque::new(),
            unlogged_bytes: 0,
        }
    }

    fn take(&mut self, shared: &Shared<A::Output>, beat: &Beat) -> Result<(), ReplicaError> {
        self.channel.take_ack(&beat.segment);
        self.channel.take_data(&beat.segment);
        while let Some((record, end)) = self.channel.pop() {
            match (postcard::from_bytes(&record)?, &mut self.machine) {
                (Record::Snapshot(bytes), machine) => *machine = Some(Machine::restore(bytes, shared.now)?),
                (_, None) => return Err(ReplicaError::NoSnapshot),
                (Record::Paired, _) => self.paired = true,
                (Record::Step { time, step, relayed, digest }, Some(machine)) => {
                    machine.set_clock(time, shared.now);
                    let (effects, _) = machine.apply(time, postcard::from_bytes(step)?);
                    if effects.digest() != digest {
                        return Err(ReplicaError::Diverged);
                    }
                    if self.paired && !effects.is_empty() {
                        self.unreleased.push_back((end, effects));
                    }
                    if relayed {
                        self.unlogged_bytes -= self.unlogged.pop_front().map_or(0, |step| step.len() as u64);
                    }
                }
            }
        }
        while self.unreleased.pop_front_if(|(end, _)| *end <= beat.released).is_some() {}
        Ok(())
    }
}

impl<A: Application> Follower<A> {
    pub fn is_standby(&self) -> bool {
        self.replica.as_ref().is_some_and(|replica| replica.paired)
    }

    pub fn is_congested(&self) -> bool {
        self.replica.as_ref().is_some_and(|replica| replica.unlogged_bytes > MAX_BACKLOG_BYTES)
    }

    pub fn machine(&self) -> Option<&Machine<A>> {
        self.replica.as_ref()?.machine.as_ref()
    }

    /// Takes a beat from an active partner. If it names another channel than ours, our copy is stale.
    pub fn follow(&mut self, shared: &mut Shared<A::Output>, beat: &Beat) {
        if std::mem::replace(&mut self.last_channel_id, beat.channel) != beat.channel {
            self.replica = beat.channel.map(Replica::new);
        }
        if let Some(Err(error)) = self.replica.as_mut().map(|replica| replica.take(shared, beat)) {
            tracing::error!(%error, "cannot stand by for the partner");
            shared.counters.failed_copies += 1;
            self.replica = None;
        }
    }

    pub fn relay(&mut self, shared: &mut Shared<A::Output>, step: &Step<A::Input>) {
        let step = postcard::to_stdvec(step).ok().filter(|step| step.len() as u64 <= MAX_BACKLOG_BYTES);
        let (Some(replica), Some(step)) = (&mut self.replica, step) else {
            shared.counters.dropped_inputs += 1;
            return;
        };
        shared.counters.relayed += 1;
        replica.channel.push(&step);
        replica.unlogged_bytes += step.len() as u64;
        replica.unlogged.push_back(step);
    }

    pub fn on_beat(&mut self) {
        if let Some(replica) = &mut self.replica {
            replica.channel.on_beat();
        }
    }

    pub fn next_beat(&mut self, due: bool) -> Option<Beat> {
        let claim = if self.is_standby() { Claim::Standby } else { Claim::Joining };
        let (channel, segment) = match &mut self.replica {
            Some(replica) if due || replica.channel.has_news() => {
                (Some(replica.channel_id), replica.channel.next_segment())
            }
            None if due => (None, Segment::default()),
            _ => return None,
        };
        Some(Beat { claim, channel, segment, released: 0 })
    }

    /// `None` unless the copy holds everything that a peer can have seen.
    pub fn into_inheritance(self) -> Option<Inheritance<A>> {
        let replica = self.replica.filter(|replica| replica.paired)?;
        Some(Inheritance {
            machine: replica.machine?,
            unreleased: replica.unreleased,
            unlogged: replica.unlogged,
        })
    }
}
