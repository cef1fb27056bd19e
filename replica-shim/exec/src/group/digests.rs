//! Compares the members' output. No reply waits for it, and a digest that is lost is only not compared.

use std::collections::{BTreeMap, VecDeque};

use holdline_replica::shims::ShimStatus;

use super::message::{Body, ConnectionId, Mark, MemberId};
use super::{Action, Group, Leave};

const MAX_POINTS: usize = 65_536;
const MARKS_PER_MESSAGE: usize = 48;
const MAX_MARKS_PER_TICK: usize = 16 * MARKS_PER_MESSAGE;

#[derive(Default)]
pub(super) struct Digests {
    unsent: Vec<Mark>,
    points: BTreeMap<(ConnectionId, u64), BTreeMap<MemberId, u32>>,
    oldest_first: VecDeque<(ConnectionId, u64)>,
    compared: u64,
    divergences: u64,
    last: Option<(ConnectionId, String)>,
}

impl Digests {
    pub fn describe(&self, status: &mut ShimStatus) {
        (status.compared, status.divergences) = (self.compared, self.divergences);
        status.last_divergence = self.last.as_ref().map(|(_, text)| text.clone());
    }
}

impl Group {
    /// Takes a digest of the local server's output.
    pub fn on_mark(&mut self, mark: Mark) {
        if self.roster.members.len() > 1 && self.digests.unsent.len() < MAX_MARKS_PER_TICK {
            self.digests.unsent.push(mark);
            self.compare(self.settings.me.id, mark);
        }
    }

    /// Says whether there were any.
    pub(super) fn send_marks(&mut self) -> bool {
        let marks = std::mem::take(&mut self.digests.unsent);
        marks.chunks(MARKS_PER_MESSAGE).for_each(|marks| self.broadcast(&Body::Marks(marks.to_vec())));
        !marks.is_empty()
    }

    pub(super) fn compare(&mut self, from: MemberId, Mark { id, length, crc }: Mark) {
        let Digests { points, oldest_first, .. } = &mut self.digests;
        if oldest_first.len() >= MAX_POINTS {
            oldest_first.pop_front().and_then(|oldest| points.remove(&oldest));
        }
        let point = points.entry((id, length)).or_default();
        oldest_first.extend(point.is_empty().then_some((id, length)));
        point.insert(from, crc);
        let votes: Option<Vec<_>> =
            self.roster.members.iter().map(|&member| Some((member, *point.get(&member.id)?))).collect();
        let Some(votes) = votes else { return };
        points.remove(&(id, length));
        self.digests.compared += 1;
        if votes.iter().all(|&(_, each)| each == crc) {
            return;
        }

        let has_majority =
            |crc: u32| 2 * votes.iter().filter(|&&(_, each)| each == crc).count() > votes.len();
        let odd: Vec<_> =
            votes.iter().filter(|&&(_, crc)| !has_majority(crc)).map(|&(member, _)| member).collect();
        let is_decided = odd.len() < votes.len();
        let names = odd.iter().map(|member| member.address.to_string()).collect::<Vec<_>>().join(" and ");
        let client = self.streams.get(&id).map_or("a client".into(), |stream| stream.name.client.to_string());
        let verdict = if is_decided { "differs from the majority's" } else { "differs, with no majority" };
        let text = format!("the output of {names} to {client} {verdict}, within its first {length} bytes");
        self.digests.divergences += 1;
        // Once it differs, every later digest of the connection does.
        if self.digests.last.as_ref().is_none_or(|&(last, _)| last != id) {
            self.digests.last = Some((id, text.clone()));
            self.actions.push(Action::Warn(text));
        }
        for member in
            odd.into_iter().filter(|_| is_decided && self.settings.drops_diverged).collect::<Vec<_>>()
        {
            if member == self.settings.me {
                // The others need this member's digest to see why.
                self.send_marks();
                self.leave(Leave::Diverged);
            }
            self.expel(member.id, "has diverged");
        }
    }
}
