//! Letters between agents, each delivered once and in order. MMEs relay them, so agents need not reach each other.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use holdline_sctp::Time;
use serde::{Deserialize, Serialize};

use super::{Action, Agent, Due, Tries};
use crate::protocol::{AgentId, Letter, Post, ToCore};

const MAX_LETTERS: usize = 4096;
const MAX_SENDERS: usize = 4096;
/// Letters on their way to one agent.
const WINDOW: usize = 16;
/// An agent that confirms nothing for this long is given up. By then the core has given its phones to others.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Serialize, Deserialize)]
struct Outbox {
    /// The number of the first letter.
    floor: u64,
    letters: VecDeque<Letter>,
    confirmed: Time,
    tries: Tries,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Mail {
    outboxes: BTreeMap<AgentId, Outbox>,
    /// The next number from each sender, and when it last wrote.
    inboxes: BTreeMap<AgentId, (u64, Time)>,
    /// Letters ever posted. An outbox starts here, above all that an earlier one used.
    posted: u64,
}

impl Agent {
    pub(super) fn post(&mut self, to: AgentId, letter: Letter) {
        let fresh = Outbox {
            floor: self.mail.posted,
            letters: VecDeque::new(),
            confirmed: self.now,
            tries: <_>::default(),
        };
        let outbox = self.mail.outboxes.entry(to).or_insert(fresh);
        let index = outbox.letters.len();
        if index >= MAX_LETTERS {
            self.counters.shed += 1;
            return;
        }
        outbox.letters.push_back(letter);
        self.mail.posted += 1;
        if index == 0 { self.resend_mail(to) } else { self.send_letters(to, index..index + 1) }
    }

    fn letter(&self, to: AgentId, index: usize) -> Option<ToCore> {
        let Outbox { floor, letters, .. } = self.mail.outboxes.get(&to).filter(|_| index < WINDOW)?;
        let post =
            Post::Letter { number: floor + index as u64, floor: *floor, letter: letters.get(index)?.clone() };
        Some(ToCore::Relay { from: self.id, to, post })
    }

    fn send_letters(&mut self, to: AgentId, indexes: std::ops::Range<usize>) {
        let Some(site) = self.mail.outboxes.get(&to).map(|outbox| self.address_of(outbox.tries.site)) else {
            return;
        };
        let letters: Vec<_> = indexes.map_while(|index| self.letter(to, index)).collect();
        self.actions.extend(letters.into_iter().map(|letter| Action::ToCore(site, letter)));
    }

    pub(super) fn resend_mail(&mut self, to: AgentId) {
        let is_patient = |outbox: &&Outbox| self.now < outbox.confirmed + PATIENCE;
        let Some((outbox, first)) = self.mail.outboxes.get(&to).filter(is_patient).zip(self.letter(to, 0))
        else {
            self.mail.outboxes.remove(&to);
            return;
        };
        let tries = self.try_send(outbox.tries, Due::Mail(to), first);
        self.mail.outboxes.entry(to).and_modify(|outbox| outbox.tries = tries);
        self.send_letters(to, 1..WINDOW);
    }

    pub(super) fn on_post(&mut self, from: AgentId, post: Post) {
        match post {
            Post::Letter { number, floor, letter } => {
                let inboxes = &mut self.mail.inboxes;
                let expected = inboxes.get(&from).map_or(floor, |&(next, _)| next.max(floor));
                let next = expected + u64::from(number == expected);
                inboxes.insert(from, (next, self.now));
                if inboxes.len() > MAX_SENDERS
                    && let Some((&quietest, _)) = inboxes.iter().min_by_key(|(_, (_, heard))| *heard)
                {
                    inboxes.remove(&quietest);
                }
                let receipt = ToCore::Relay { from: self.id, to: from, post: Post::Receipt { next } };
                self.actions.push(Action::ToCore(self.address_of(self.site), receipt));
                if number == expected {
                    self.on_letter(letter);
                }
            }
            Post::Receipt { next } => {
                let Some(outbox) = self.mail.outboxes.get_mut(&from).filter(|outbox| next > outbox.floor)
                else {
                    return;
                };
                let confirmed = outbox.letters.len().min((next - outbox.floor) as usize);
                outbox.letters.drain(..confirmed);
                (outbox.floor, outbox.confirmed, outbox.tries.count) =
                    (outbox.floor + confirmed as u64, self.now, 1);
                if outbox.letters.is_empty() {
                    self.mail.outboxes.remove(&from);
                    return self.schedule.cancel(Due::Mail(from));
                }
                self.schedule.set(Due::Mail(from), self.now + self.settings.retry);
                self.send_letters(from, WINDOW.saturating_sub(confirmed)..WINDOW);
            }
        }
    }
}
