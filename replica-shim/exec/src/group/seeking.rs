//! A server that is in no group: it joins the one that answers, or founds one.

use std::net::IpAddr;
use std::time::Duration;

use super::joining::{Bundle, JOIN_LIMIT, MAX_BUNDLE_BYTES};
use super::message::{Body, Message, Refusal, Roster};
use super::stream::FETCH_BYTES;
use super::{Action, Group, Leave};

/// Longer than the lead waits, and shorter than the pause that keeps the copied sockets silent.
const TRANSFER_LIMIT: Duration = JOIN_LIMIT.saturating_add(Duration::from_secs(1));

pub(super) struct Seeker {
    /// Since when no member, and no seeker that would found before this one, has been heard.
    quiet_since: Duration,
    ticket: u64,
    transfer: Option<Transfer>,
}

struct Transfer {
    lead: IpAddr,
    group: u64,
    deadline: Duration,
    bundle: Vec<u8>,
    /// The end of the last fetch.
    asked: u64,
    stage: Stage,
}

#[derive(PartialEq, Eq)]
enum Stage {
    Fetching,
    Restoring,
    Restored,
}

impl Seeker {
    pub fn new(now: Duration) -> Self {
        Self { quiet_since: now, ticket: 0, transfer: None }
    }
}

impl Group {
    pub(super) fn seek(&mut self, can_tell: bool) {
        let Some(seeker) = &mut self.seeker else { return };
        let ticket = seeker.ticket;
        if let Some(transfer) = &mut seeker.transfer {
            let (lead, from) = (transfer.lead, transfer.bundle.len() as u64);
            transfer.asked = from + FETCH_BYTES;
            return match transfer.stage {
                _ if self.now > transfer.deadline => self.leave(Leave::Refused(Refusal::TooSlow)),
                Stage::Fetching => self.send(lead, Body::FetchBundle { ticket, from }),
                Stage::Restoring => {}
                Stage::Restored => self.send(lead, Body::Restored { ticket }),
            };
        }
        if !can_tell {
            seeker.quiet_since = self.now;
        }
        if self.now > seeker.quiet_since + self.settings.fail || self.settings.fellows.is_empty() {
            let me = self.settings.me;
            (self.seeker, self.founded_at, self.roster) =
                (None, self.now, Roster { group: me.id, epoch: 0, members: vec![me] });
            return;
        }
        let hello = Body::Hello { ticket, ability: self.settings.ability };
        self.settings.fellows.clone().into_iter().for_each(|fellow| self.send(fellow, hello.clone()));
    }

    /// Says whether the message has made this server a member.
    pub(super) fn on_message_while_seeking(&mut self, address: IpAddr, message: &Message) -> bool {
        let (Some(seeker), me) = (&mut self.seeker, self.settings.me) else { return true };
        if message.roster.group != 0 || address < me.address {
            seeker.quiet_since = self.now;
        }
        match (&message.body, &seeker.transfer) {
            (_, Some(transfer))
                if transfer.stage == Stage::Restored
                    && transfer.group == message.roster.group
                    && message.roster.has(me.id) =>
            {
                (self.seeker, self.roster, self.is_provisional) = (None, message.roster.clone(), true);
                self.settings.me = self.roster.get(me.id).unwrap_or(me);
                self.actions.extend(self.log.is_open.then_some(Action::Listen));
                self.streams
                    .keys()
                    .copied()
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|id| self.stir(id, false));
                return true;
            }
            (&Body::Refused(id, refusal), _) if id == me.id => self.leave(Leave::Refused(refusal)),
            (&Body::Ticket(ticket), None) if ticket != seeker.ticket => {
                seeker.ticket = ticket;
                self.send(address, Body::Hello { ticket, ability: self.settings.ability });
            }
            (Body::BundlePiece { ticket, length, offset, bytes }, _)
                if *ticket == seeker.ticket && *length <= MAX_BUNDLE_BYTES as u64 =>
            {
                let (group, deadline) = (message.roster.group, self.now + TRANSFER_LIMIT);
                let new = Transfer {
                    lead: address,
                    group,
                    deadline,
                    bundle: Vec::new(),
                    asked: FETCH_BYTES,
                    stage: Stage::Fetching,
                };
                let transfer = seeker.transfer.get_or_insert(new);
                if transfer.stage == Stage::Fetching {
                    self.on_bundle_piece(*length, *offset, bytes);
                }
            }
            _ => {}
        }
        false
    }

    fn on_bundle_piece(&mut self, length: u64, offset: u64, bytes: &[u8]) {
        let Some(Seeker { ticket, transfer: Some(transfer), .. }) = &mut self.seeker else { return };
        if offset == transfer.bundle.len() as u64 {
            transfer.bundle.extend_from_slice(bytes);
        }
        let (ticket, lead, from) = (*ticket, transfer.lead, transfer.bundle.len() as u64);
        if from < length {
            // The last piece of a fetch has come, whether or not those before it have.
            if offset + bytes.len() as u64 == transfer.asked.min(length) {
                transfer.asked = from + FETCH_BYTES;
                self.send(lead, Body::FetchBundle { ticket, from });
            }
            return;
        }
        transfer.stage = Stage::Restoring;
        let Ok(Bundle { log, streams, cargo }) = postcard::from_bytes(&std::mem::take(&mut transfer.bundle))
        else {
            return self.leave(Leave::Refused(Refusal::NotSaved));
        };
        (self.log, self.streams) = (log, streams.into_iter().collect());
        if cargo.is_empty() {
            self.on_restored();
        } else {
            self.actions.extend([Action::Pause, Action::Listen, Action::Restore(cargo.into())]);
        }
    }

    /// The server has taken the state of an [`Action::Restore`].
    pub fn on_restored(&mut self) {
        if let Some(transfer) = self.seeker.as_mut().and_then(|seeker| seeker.transfer.as_mut()) {
            transfer.stage = Stage::Restored;
            self.seek(true);
        }
    }
}
