//! Who is a member. Whoever finds a member dead removes it, and the others follow.

use std::net::IpAddr;

use super::message::{Body, Member, MemberId, Message, Roster};
use super::{Action, Group, Leave};

const MAX_EXPELLED: usize = 64;

impl Group {
    /// Takes the sender's view of the group, and gives the sender if both are still members.
    pub(super) fn heed(&mut self, address: IpAddr, message: &Message) -> Option<Member> {
        if message.roster.group != self.roster.group {
            return None;
        }
        if !self.roster.has(message.from) {
            self.on_outsider(address, message);
            return None;
        }
        let heard = self.heard.entry(message.from).or_insert((0, self.now));
        if message.counter > heard.0 {
            *heard = (message.counter, self.now);
        }
        self.merge(&message.roster);
        if !message.roster.has(message.from) {
            self.expel(message.from, "has stopped");
        }
        self.roster.get(message.from).filter(|_| !self.has_left)
    }

    /// One that was cut off may know none of today's members, and must still find out that it is out.
    fn on_outsider(&mut self, address: IpAddr, Message { from, roster: theirs, .. }: &Message) {
        if !self.expelled.contains(from) && theirs.has(*from) && theirs.has_lost(self.settings.me) {
            self.leave(Leave::Expelled);
        } else if theirs.has(*from)
            && theirs.members.iter().any(|member| member.address == self.settings.me.address)
        {
            self.send(address, Body::Beat);
        }
    }

    fn merge(&mut self, theirs: &Roster) {
        for member in self.roster.members.clone().into_iter().filter(|&member| theirs.has_lost(member)) {
            self.expel(member.id, "has left");
        }
        let is_new =
            |member: &&Member| member.since > self.roster.epoch && !self.expelled.contains(&member.id);
        self.roster.members.extend(theirs.members.iter().filter(is_new));
        self.roster.epoch = self.roster.epoch.max(theirs.epoch);
    }

    pub(super) fn expel(&mut self, id: MemberId, why: &str) {
        if id == self.settings.me.id {
            return self.leave(Leave::Expelled);
        }
        let Some(member) = self.roster.get(id).filter(|_| !self.has_left) else { return };
        let was_lead = self.roster.is_led_by(id);
        self.roster.members.retain(|each| each.id != id);
        self.heard.remove(&id);
        self.shunned.remove(&id);
        if self.expelled.len() == MAX_EXPELLED {
            self.expelled.pop_front();
        }
        self.expelled.push_back(id);
        self.actions.push(Action::Warn(format!(
            "{} {why}; members left: {}",
            member.address,
            self.roster.members.len()
        )));
        self.broadcast(&Body::Beat);
        if was_lead && self.leads() {
            // The others may never have heard of it, and have gone on.
            if self.is_provisional {
                return self.leave(Leave::Expelled);
            }
            self.take_over();
        }
        if self.leads() {
            self.ask_again();
        }
        if was_lead || self.leads() {
            self.streams.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.stir(id, true));
        }
    }

    /// The host at `address` says that nothing has the group's port, so its member is dead for certain.
    pub fn on_refused(&mut self, address: IpAddr) {
        if let Some(member) = self
            .others()
            .into_iter()
            .find(|member| member.address == address)
            .filter(|_| self.seeker.is_none())
        {
            self.expel(member.id, "has died");
        }
    }

    pub(super) fn judge(&mut self, can_tell: bool) {
        for member in self.others() {
            let (_, heard_at) = self.heard.entry(member.id).or_insert((0, self.now));
            if !can_tell {
                *heard_at = self.now;
            } else if self.now > *heard_at + self.settings.fail {
                self.expel(member.id, "has fallen silent");
            }
        }
        for id in self.laggards(can_tell) {
            self.expel(id, "has held the others back");
        }
    }

    /// Tells the others that this server has stopped.
    pub fn say_goodbye(&mut self) {
        if self.seeker.is_none() && !std::mem::replace(&mut self.has_left, true) {
            self.roster.members.retain(|member| member.id != self.settings.me.id);
            self.broadcast(&Body::Beat);
        }
    }

    pub(super) fn leave(&mut self, why: Leave) {
        if !self.has_left {
            self.say_goodbye();
            self.has_left = true;
            self.actions.push(Action::Leave(why));
        }
    }
}
