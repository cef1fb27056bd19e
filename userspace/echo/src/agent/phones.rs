//! Each phone's queue, request IDs and timers.
//!
//! To number a phone's requests, an agent needs its ballot. It gets that at a handover, or in two phases: every
//! component promises to refuse lower ballots, and then whatever one of them had half done is finished first.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Action, Agent, Due, Tries};
use crate::planted::Bug;
use crate::protocol::{
    Armed, Author, Ballot, Custody, Event, Letter, Order, Outcome, Prepared, Timer, ToCore,
};
use crate::values::Imsi;

const MAX_PHONES: usize = 1 << 20;
/// One phone's events. Timers and lost connections, which are bounded by themselves, may exceed it.
const MAX_QUEUE: usize = 32;
/// Phones whose requests are with the core at one time.
const WINDOW: usize = 512;
/// After this many sends a request leaves the window, so that it cannot hold up other phones.
const TRIES_IN_WINDOW: u32 = 3;

/// Who waits to hear that an order was obeyed.
type Receipt = (SocketAddr, u64);

#[derive(Serialize, Deserialize)]
struct Queued {
    tag: u64,
    event: Event,
    receipt: Option<Receipt>,
}

#[derive(Default, Serialize, Deserialize)]
enum Standing {
    #[default]
    Outside,
    Preparing(Ballot),
    Numbering {
        ballot: Ballot,
        last: u64,
        orphan: Option<Box<(Author, Event)>>,
    },
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
enum Turn {
    #[default]
    Idle,
    Waiting,
    Sent {
        tries: Tries,
        in_window: bool,
    },
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Phone {
    pub links: u32,
    standing: Standing,
    /// The highest round that we have heard of.
    round: u64,
    /// Times in a row that another agent has won.
    defeats: u32,
    turn: Turn,
    queue: VecDeque<Queued>,
    custody: Custody,
}

impl Phone {
    pub fn is_busy(&self) -> bool {
        matches!(self.turn, Turn::Sent { .. })
    }

    /// Whether this is the answer to what is in flight. A prepare has no `id`.
    fn awaits(&self, answered: Ballot, id: Option<u64>) -> bool {
        self.is_busy()
            && match self.standing {
                Standing::Outside => false,
                Standing::Preparing(ballot) => (answered, id) == (ballot, None),
                Standing::Numbering { ballot, last, .. } => (answered, id) == (ballot, Some(last + 1)),
            }
    }
}

impl Agent {
    pub(super) fn is_full(&self) -> bool {
        self.queued >= self.settings.max_queued || self.phones.len() >= MAX_PHONES
    }

    /// Phones that are connected may use twice the room that new ones may, so that what has begun can end.
    pub(super) fn has_room_for(&self, imsi: Imsi) -> bool {
        self.queued < 2 * self.settings.max_queued
            && self.phones.get(&imsi).is_none_or(|phone| phone.queue.len() < MAX_QUEUE)
    }

    pub(super) fn enqueue(&mut self, imsi: Imsi, event: Event, receipt: Option<Receipt>) {
        let tag = self.next_serial();
        self.phones.entry(imsi).or_default().queue.push_back(Queued { tag, event, receipt });
        self.queued += 1;
        self.tidy(imsi);
    }

    pub(super) fn on_order(&mut self, imsi: Imsi, order: Order, receipt: Receipt) {
        let mut queue = self.phones.get_mut(&imsi).into_iter().flat_map(|phone| &mut phone.queue);
        if let Some(same) = queue.find(|queued| queued.event == Event::Order(order)) {
            same.receipt = Some(receipt);
        } else if self.has_room_for(imsi) && self.phones.len() < MAX_PHONES {
            self.enqueue(imsi, Event::Order(order), Some(receipt));
        }
    }

    pub(super) fn on_timer(&mut self, imsi: Imsi, timer: Timer) {
        let timers = self.phones.get(&imsi).map(|phone| &phone.custody.timers[..]).unwrap_or_default();
        if let Some(&armed) = timers.iter().find(|armed| armed.timer == timer) {
            self.enqueue(imsi, Event::Expired(armed), None);
        }
    }

    /// Lines an idle phone up if it has something to send, and forgets one that we keep nothing for.
    pub(super) fn tidy(&mut self, imsi: Imsi) {
        let Some(phone) = self.phones.get_mut(&imsi).filter(|phone| matches!(phone.turn, Turn::Idle)) else {
            return;
        };
        if !phone.queue.is_empty() {
            phone.turn = Turn::Waiting;
            self.waiting.push_back(imsi);
        } else if phone.links == 0 && phone.custody.timers.is_empty() {
            self.keep(imsi, Custody::default());
            self.phones.remove(&imsi);
        }
    }

    pub(super) fn fill_window(&mut self) {
        while self.in_window < WINDOW
            && let Some(imsi) = self.waiting.pop_front()
        {
            if let Some(phone) = self.phones.get_mut(&imsi) {
                phone.turn = Turn::Sent { tries: Tries::default(), in_window: true };
                self.in_window += 1;
                self.transmit(imsi);
            }
        }
    }

    /// Sends what the phone waits on, for the first time or again.
    pub(super) fn transmit(&mut self, imsi: Imsi) {
        let (agent, now_ms) = (self.id, self.now_ms());
        let Some(phone) = self.phones.get_mut(&imsi) else { return };
        let (Turn::Sent { tries, in_window }, Some(head)) = (phone.turn, phone.queue.front()) else { return };
        let message = match phone.standing {
            Standing::Outside => {
                phone.round = now_ms.max(phone.round + 1);
                let ballot = Ballot { round: phone.round, agent };
                phone.standing = Standing::Preparing(ballot);
                self.counters.resyncs += 1;
                ToCore::Prepare { imsi, ballot }
            }
            Standing::Preparing(ballot) => ToCore::Prepare { imsi, ballot },
            Standing::Numbering { ballot, last, ref orphan } => {
                let own = || (Author { agent, tag: head.tag }, head.event.clone());
                let (author, event) = orphan.as_deref().cloned().unwrap_or_else(own);
                ToCore::Request { imsi, ballot, id: last + 1, author, event }
            }
        };
        let tries = self.try_send(tries, Due::Retry(imsi), message);
        let stays = in_window && tries.count <= TRIES_IN_WINDOW;
        self.in_window -= usize::from(in_window && !stays);
        self.phones.entry(imsi).and_modify(|phone| phone.turn = Turn::Sent { tries, in_window: stays });
    }

    /// Ends the wait for this answer, if it is the awaited one. The phone is held until [`Self::next_turn`].
    fn accept(&mut self, imsi: Imsi, ballot: Ballot, id: Option<u64>) -> Option<&mut Phone> {
        let Turn::Sent { tries, in_window } =
            self.phones.get(&imsi).filter(|phone| phone.awaits(ballot, id))?.turn
        else {
            return None;
        };
        self.in_window -= usize::from(in_window);
        self.schedule.cancel(Due::Retry(imsi));
        self.note_answer(tries);
        let phone = self.phones.get_mut(&imsi)?;
        phone.turn = Turn::Sent { tries: Tries::default(), in_window: false };
        Some(phone)
    }

    fn next_turn(&mut self, imsi: Imsi) {
        self.phones.entry(imsi).and_modify(|phone| phone.turn = Turn::Idle);
        self.tidy(imsi);
    }

    /// Takes the oldest event off the queue if it is this one, and says so.
    fn finish(&mut self, imsi: Imsi, author: Author) -> bool {
        let is_it = |head: &mut Queued| author == Author { agent: self.id, tag: head.tag };
        let Some(head) = self.phones.get_mut(&imsi).and_then(|phone| phone.queue.pop_front_if(is_it)) else {
            return false;
        };
        self.queued -= 1;
        self.counters.requests += 1;
        self.actions.extend(head.receipt.map(|(to, ticket)| Action::ToCore(to, ToCore::Obeyed { ticket })));
        true
    }

    pub(super) fn on_prepared(&mut self, imsi: Imsi, ballot: Ballot, prepared: Prepared) {
        let Some(phone) = self.accept(imsi, ballot, None) else { return };
        phone.standing =
            Standing::Numbering { ballot, last: prepared.last, orphan: prepared.orphan.map(Box::new) };
        // It was executed before we lost the ballot, or by the agent that took it, and we never heard.
        if let Some((tag, outcome)) = prepared.executed.filter(|_| !Bug::ResentAfterFence.is_planted())
            && self.finish(imsi, Author { agent: self.id, tag })
        {
            self.distribute(imsi, outcome.unwrap_or_default(), None);
        }
        // The second phase must commit something, if only to bring the timers here.
        if self.phones.get(&imsi).is_some_and(|phone| phone.queue.is_empty()) {
            self.enqueue(imsi, Event::Nothing, None);
        }
        self.next_turn(imsi);
    }

    pub(super) fn on_done(&mut self, imsi: Imsi, ballot: Ballot, id: u64, outcome: Outcome) {
        let agent = self.id;
        let Some(phone) = self.accept(imsi, ballot, Some(id)) else { return };
        let Standing::Numbering { orphan, .. } = std::mem::take(&mut phone.standing) else { return };
        let own = Author { agent, tag: phone.queue.front().map_or(0, |head| head.tag) };
        let grant = outcome.heir.map(|heir| (ballot.passed_to(heir), id, outcome.custody.clone()));
        if grant.is_none() {
            phone.standing = Standing::Numbering { ballot, last: id, orphan: None };
        }
        (phone.defeats, phone.round) = (0, ballot.round + 1);
        let timers = if grant.is_none() { outcome.custody.timers.clone() } else { Vec::new() };
        self.keep(imsi, Custody { timers, m_tmsi: outcome.custody.m_tmsi });
        // Another agent collects the outcome of its own event, if it is still there to want it.
        if self.finish(imsi, orphan.map_or(own, |orphan| orphan.0)) {
            self.distribute(imsi, outcome, grant);
        }
        self.next_turn(imsi);
    }

    pub(super) fn on_fenced(&mut self, imsi: Imsi, ballot: Ballot, id: Option<u64>, round: u64) {
        let Some(phone) = self.accept(imsi, ballot, id) else { return };
        (phone.standing, phone.round) = (Standing::Outside, phone.round.max(round));
        phone.defeats += 1;
        let defeats = phone.defeats;
        // The phone has left, and its timers have gone with the ballot.
        if phone.links == 0 && phone.queue.iter().all(|queued| matches!(queued.event, Event::Expired(_))) {
            self.queued -= std::mem::take(&mut phone.queue).len();
            self.keep(imsi, Custody::default());
        } else if defeats > 1 {
            // Two agents that keep beating each other must fall out of step.
            let dice = self.next_serial().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 60;
            let pause = self.settings.retry * defeats.min(8) * (1 + dice as u32) / 32;
            return self.schedule.set(Due::Retry(imsi), self.now + pause);
        }
        self.next_turn(imsi);
    }

    /// Makes the phone's timers these. One that was running already keeps its time.
    fn keep(&mut self, imsi: Imsi, custody: Custody) {
        let Some(phone) = self.phones.get_mut(&imsi) else { return };
        let old = std::mem::replace(&mut phone.custody, custody);
        for ended in old.timers.iter().filter(|armed| !phone.custody.timers.contains(armed)) {
            self.schedule.cancel(Due::Timer(imsi, ended.timer));
        }
        for &Armed { timer, after_ms, .. } in
            phone.custody.timers.iter().filter(|armed| !old.timers.contains(armed))
        {
            self.schedule.set(Due::Timer(imsi, timer), self.now + Duration::from_millis(after_ms.into()));
        }
        if old.m_tmsi != phone.custody.m_tmsi {
            old.m_tmsi.and_then(|m_tmsi| self.m_tmsis.remove(&m_tmsi));
            self.m_tmsis.extend(phone.custody.m_tmsi.map(|m_tmsi| (m_tmsi, imsi)));
        }
    }

    /// Carries out our part of an outcome, and posts the rest.
    fn distribute(&mut self, imsi: Imsi, outcome: Outcome, grant: Option<(Ballot, u64, Custody)>) {
        let blank = || Letter { imsi, grant: None, deliveries: Vec::new() };
        let granted = grant.map(|grant| (grant.0.agent, Letter { grant: Some(grant), ..blank() }));
        let mut letters: BTreeMap<_, _> = granted.into_iter().collect();
        for (agent, delivery) in outcome.deliveries {
            if agent == self.id {
                self.deliver(imsi, delivery);
            } else {
                letters.entry(agent).or_insert_with(blank).deliveries.push(delivery);
            }
        }
        letters.into_iter().for_each(|(agent, letter)| self.post(agent, letter));
    }

    pub(super) fn on_letter(&mut self, Letter { imsi, grant, deliveries }: Letter) {
        if let Some((ballot, last, custody)) = grant {
            // One with events must resynchronise, to learn whether the oldest has been executed.
            let phone = self.phones.entry(imsi).or_default();
            if phone.queue.is_empty() && ballot.round >= phone.round {
                (phone.standing, phone.round) =
                    (Standing::Numbering { ballot, last, orphan: None }, ballot.round);
                self.counters.inherited += 1;
                self.keep(imsi, custody);
            }
        }
        deliveries.into_iter().for_each(|delivery| self.deliver(imsi, delivery));
        self.tidy(imsi);
    }
}
