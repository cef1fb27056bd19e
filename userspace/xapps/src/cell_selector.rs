//! Picks the cell that a phone should be handed over to, by signal strength and by how busy each cell is.
//!
//! A context is one cell site. Its reports are in a small service model of our own, with numbers big-endian.

use std::collections::BTreeMap;

use holdline_rft::e2ap::IndicationType;
use holdline_rft::{Context, Error, Handle, Message, Reply, Role, Subscription, XApp, decode, encode, kind};

/// The xApp's name.
pub const NAME: &str = "cell-selector";
/// The service model, under the enterprise number that is reserved for examples.
pub const OID: &str = "1.3.6.1.4.1.32473.1";
/// The RMR type of a [`Report`] with no E2AP around it.
pub const REPORT_KIND: i32 = 30_000;
/// The RMR type of the [`Decision`] that answers it.
pub const DECISION_KIND: i32 = 30_001;

const VERSION: u8 = 1;
/// Per site.
const MAX_CELLS: usize = 1024;

/// What a cell site tells the selector about a phone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// The phone.
    pub ue: u32,
    /// The cell that serves it.
    pub cell: u32,
    /// What has happened.
    pub event: Event,
}

/// What has happened to a phone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// It has arrived in the cell.
    Attach,
    /// It has left the cell.
    Detach,
    /// It wants another cell, and has measured these: each with its RSRP in dBm.
    Handover(Vec<(u32, i16)>),
}

/// Which cell a phone should use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    /// The phone.
    pub ue: u32,
    /// Its own cell, unless a handover is better.
    pub cell: u32,
    /// In which the selector decided.
    pub role: Role,
}

const ROLES: [Role; 3] = [Role::Primary, Role::Backup, Role::None];

/// Reports and decisions both start with the version, a tag, the phone and a cell.
fn head(tag: u8, ue: u32, cell: u32) -> Vec<u8> {
    [&[VERSION, tag][..], &ue.to_be_bytes(), &cell.to_be_bytes()].concat()
}

fn split(bytes: &[u8]) -> Option<(u8, u32, u32, &[u8])> {
    let [VERSION, tag, rest @ ..] = bytes else { return None };
    let (ue, rest) = rest.split_first_chunk()?;
    let (cell, rest) = rest.split_first_chunk()?;
    Some((*tag, u32::from_be_bytes(*ue), u32::from_be_bytes(*cell), rest))
}

impl Report {
    /// As the message of an indication.
    pub fn encode(&self) -> Vec<u8> {
        let (tag, measured) = match &self.event {
            Event::Attach => (1, &[][..]),
            Event::Detach => (2, &[][..]),
            Event::Handover(measured) => (3, &measured[..]),
        };
        let mut bytes = head(tag, self.ue, self.cell);
        for (cell, rsrp) in measured {
            bytes.extend(cell.to_be_bytes().into_iter().chain(rsrp.to_be_bytes()));
        }
        bytes
    }

    /// The reverse of [`encode`](Self::encode).
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (tag, ue, cell, rest) = split(bytes)?;
        let measurement =
            |&[a, b, c, d, e, f]: &[u8; 6]| (u32::from_be_bytes([a, b, c, d]), i16::from_be_bytes([e, f]));
        let event = match (tag, rest.as_chunks()) {
            (1, ([], [])) => Event::Attach,
            (2, ([], [])) => Event::Detach,
            (3, (measured, [])) => Event::Handover(measured.iter().map(measurement).collect()),
            _ => return None,
        };
        Some(Self { ue, cell, event })
    }

    /// Decides, given how many phones each cell has.
    pub fn decide(&self, role: Role, phones: impl Fn(u32) -> i64) -> Decision {
        // How many phones one decibel makes up for. A backup's counts may be old, so it trusts them less.
        let weight = if role == Role::Primary { 4 } else { 16 };
        let best = match &self.event {
            Event::Handover(measured) => {
                measured.iter().max_by_key(|&&(cell, rsrp)| weight * i64::from(rsrp) - phones(cell).max(0))
            }
            Event::Attach | Event::Detach => None,
        };
        Decision { ue: self.ue, cell: best.map_or(self.cell, |&(cell, _)| cell), role }
    }

    /// How the report changes the number of phones in its cell, if it does.
    pub fn change(&self) -> Option<i8> {
        match self.event {
            Event::Attach => Some(1),
            Event::Detach => Some(-1),
            Event::Handover(_) => None,
        }
    }
}

impl Decision {
    /// As the message of a control request.
    pub fn encode(&self) -> Vec<u8> {
        head(ROLES.iter().take_while(|&&role| role != self.role).count() as u8, self.ue, self.cell)
    }

    /// The reverse of [`encode`](Self::encode).
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (tag, ue, cell, []) = split(bytes)? else { return None };
        Some(Self { ue, cell, role: *ROLES.get(usize::from(tag))? })
    }
}

/// How many phones each cell of a site has. A count can be below zero while a detach is ahead of its attach.
#[derive(Debug, Default)]
pub struct Site(BTreeMap<u32, i64>);

impl Context for Site {
    type Update = (u32, i8);

    fn apply(&mut self, &(cell, change): &(u32, i8)) {
        if self.0.len() < MAX_CELLS || self.0.contains_key(&cell) {
            *self.0.entry(cell).or_default() += i64::from(change);
        }
    }

    fn snapshot(&self) -> Vec<u8> {
        encode(&self.0)
    }

    fn restore(snapshot: &[u8]) -> Result<Self, Error> {
        decode(snapshot).map(Self)
    }
}

/// The xApp.
pub struct CellSelector;

fn consider(report: &[u8], site: &mut Handle<'_, Site>, role: Role) -> Result<Vec<u8>, Error> {
    let report = Report::decode(report).ok_or("not a cell selector's report")?;
    if let Some(change) = report.change() {
        site.update((report.cell, change));
    }
    Ok(report.decide(role, |cell| site.0.get(&cell).copied().unwrap_or(0)).encode())
}

impl XApp for CellSelector {
    type Context = Site;

    fn subscriptions(&self) -> Vec<Subscription> {
        vec![Subscription::new(OID, &[VERSION]).insert(b"")]
    }

    fn handle(
        &mut self,
        message: &Message,
        site: &mut Handle<'_, Site>,
        role: Role,
    ) -> Result<Vec<Reply>, Error> {
        match message.kind {
            REPORT_KIND => Ok(vec![Reply::new(DECISION_KIND, consider(&message.payload, site, role)?)]),
            kind::INDICATION => {
                let indication = message.indication()?;
                let decision = consider(&indication.message, site, role)?;
                let is_awaited = indication.kind == IndicationType::Insert;
                is_awaited.then(|| Reply::control(&indication, &[VERSION], &decision)).into_iter().collect()
            }
            kind::CONTROL_ACK | kind::CONTROL_FAILURE | kind::NODE_ERROR => Ok(Vec::new()),
            other => Err(format!("no use for a message of type {other}").into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_primary_avoids_a_busy_cell_that_a_backup_takes_for_its_signal() {
        let mut site = Site::default();
        let mut send = |cell, event, role| {
            let message = Message {
                kind: REPORT_KIND,
                node: "site".into(),
                payload: Report { ue: 9, cell, event }.encode(),
            };
            let replies = CellSelector.handle(&message, &mut Handle::new(&mut site), role).unwrap();
            Decision::decode(&replies[0].payload).unwrap()
        };
        let handover = || Event::Handover(vec![(1, -100), (2, -80), (3, -83)]);
        assert_eq!(send(1, handover(), Role::Primary).cell, 2);
        (0..20).for_each(|_| assert_eq!(send(2, Event::Attach, Role::Primary).cell, 2));
        assert_eq!(send(1, handover(), Role::Primary), Decision { ue: 9, cell: 3, role: Role::Primary });
        assert_eq!(send(1, handover(), Role::Backup), Decision { ue: 9, cell: 2, role: Role::Backup });
        (0..10).for_each(|_| assert_eq!(send(2, Event::Detach, Role::Primary).cell, 2));
        assert_eq!(send(1, handover(), Role::Primary).cell, 2);
    }

    proptest! {
        #[test]
        fn what_decodes_encodes_back(tag in 0..5u8, rest in prop::collection::vec(any::<u8>(), 6..22)) {
            let bytes = [&[VERSION, tag][..], &rest].concat();
            prop_assert!(Report::decode(&bytes).is_none_or(|report| report.encode() == bytes));
            prop_assert!(Decision::decode(&bytes).is_none_or(|decision| decision.encode() == bytes));
            prop_assert_eq!(Report::decode(&bytes).is_some(), matches!((tag, rest.len()), (1 | 2, 8) | (3, 8 | 14 | 20)));
        }
    }
}
