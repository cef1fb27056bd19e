//! What every copy of a context holds, and the log entries that change it.

use serde::{Deserialize, Serialize};

use crate::Context;
use crate::directory::{Epoch, MemberId};
use crate::link::{Ticket, WINDOW};

/// Twice the members that can run at once.
const MAX_WRITERS: usize = 32;
/// A context that several nodes write to, such as that of a phone, has a series for each.
const MAX_SERIES: usize = 64;

/// How new a copy is: under which primary it was last written, and by how many entries.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Version {
    pub epoch: Epoch,
    pub sequence: u64,
}

/// The updates of one message.
#[derive(Debug, Deserialize, Serialize)]
pub struct Entry<'a> {
    /// If a member other than the primary took it: that member, and its count of such entries.
    pub writer: Option<(MemberId, u64)>,
    pub ticket: Option<Ticket>,
    pub count: u32,
    pub updates: &'a [u8],
}

/// Each entry of a run with its own bytes, up to the first that cannot be read.
pub fn entries(mut bytes: &[u8]) -> impl Iterator<Item = (Entry<'_>, &[u8])> {
    std::iter::from_fn(move || {
        let (entry, rest) = postcard::take_from_bytes(bytes).ok()?;
        Some((entry, bytes.split_off(..bytes.len() - rest.len())?))
    })
}

/// Which of the latest numbers of one series were seen.
#[derive(Clone, Debug, Deserialize, Serialize)]
struct Window {
    series: u64,
    /// One past the highest.
    end: u64,
    bits: [[u64; 8]; WINDOW as usize / 512],
}

/// Which messages a context has been updated by.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Ledger {
    /// With the most recent last, as for `writers`.
    windows: Vec<Window>,
    /// The latest entry of each other writer.
    writers: Vec<(MemberId, u64)>,
}

fn bit(number: u64) -> (usize, u64) {
    ((number % WINDOW / 64) as usize, 1 << (number % 64))
}

impl Ledger {
    /// `None` for a ticket too old to tell.
    pub fn has(&self, Ticket { series, number }: Ticket) -> Option<bool> {
        let Some(window) = self.windows.iter().find(|window| window.series == series && number < window.end)
        else {
            return Some(false);
        };
        let (word, mask) = bit(number);
        (window.end - number <= WINDOW).then(|| window.bits.as_flattened()[word] & mask != 0)
    }

    pub fn mark(&mut self, Ticket { series, number }: Ticket) {
        match self.windows.iter().position(|window| window.series == series) {
            Some(at) => self.windows[at..].rotate_left(1),
            None => {
                self.windows.drain(..self.windows.len().saturating_sub(MAX_SERIES - 1));
                self.windows.push(Window { series, end: number, bits: <_>::default() });
            }
        }
        let Some(Window { end, bits, .. }) = self.windows.last_mut() else { return };
        for (word, mask) in (*end..number).take(WINDOW as usize).map(bit) {
            bits.as_flattened_mut()[word] &= !mask;
        }
        *end = number.saturating_add(1).max(*end);
        if *end - number <= WINDOW {
            let (word, mask) = bit(number);
            bits.as_flattened_mut()[word] |= mask;
        }
    }

    pub fn merged(&self, writer: MemberId) -> u64 {
        self.writers.iter().find(|(id, _)| *id == writer).map_or(0, |&(_, number)| number)
    }

    pub fn has_merged(&self, entry: &Entry<'_>) -> bool {
        entry.writer.is_some_and(|(writer, number)| number <= self.merged(writer))
    }
}

#[derive(Debug, Default)]
pub struct State<C> {
    pub context: C,
    pub ledger: Ledger,
}

impl<C: Context> State<C> {
    /// Applies an entry, unless its message has had its effect already. Gives `None` if it cannot be read.
    pub fn apply(&mut self, entry: &Entry<'_>) -> Option<()> {
        if self.ledger.has_merged(entry) {
            return Some(());
        }
        if let Some((writer, number)) = entry.writer {
            let writers = &mut self.ledger.writers;
            writers.retain(|&(id, _)| id != writer);
            writers.drain(..writers.len().saturating_sub(MAX_WRITERS - 1));
            writers.push((writer, number));
        }
        if let Some(ticket) = entry.ticket {
            if self.ledger.has(ticket) == Some(true) {
                return Some(());
            }
            self.ledger.mark(ticket);
        }
        let mut rest = entry.updates;
        for _ in 0..entry.count {
            let update;
            (update, rest) = postcard::take_from_bytes(rest).ok()?;
            self.context.apply(&update);
        }
        Some(())
    }

    pub fn snapshot(&self) -> Vec<u8> {
        [crate::encode(&self.ledger), self.context.snapshot()].concat()
    }

    pub fn restore(snapshot: &[u8]) -> Option<Self> {
        let (ledger, rest) = postcard::take_from_bytes(snapshot).ok()?;
        let context =
            C::restore(rest).inspect_err(|error| tracing::error!(%error, "cannot restore a context"));
        Some(Self { context: context.ok()?, ledger })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_context_that_many_nodes_write_to_remembers_each() {
        let (mut ledger, tickets) = (Ledger::default(), (0..64).map(|series| Ticket { series, number: 0 }));
        tickets.clone().for_each(|ticket| ledger.mark(ticket));
        assert!(tickets.map(|ticket| ledger.has(ticket)).all(|has| has == Some(true)));
    }

    proptest! {
        #[test]
        fn the_ledger_agrees_with_a_set_within_its_window(numbers in prop::collection::vec(0..300u64, 1..60)) {
            let (mut ledger, mut seen) = (Ledger::default(), BTreeSet::new());
            for number in numbers.into_iter().map(|number| number * 32) {
                let is_known = seen.last().is_none_or(|last| number + WINDOW > *last);
                let ticket = Ticket { series: 5, number };
                prop_assert_eq!(ledger.has(ticket), is_known.then(|| seen.contains(&number)));
                ledger.mark(ticket);
                ledger.mark(Ticket { series: 6 + number % 3, number: number + 1 });
                seen.insert(number);
            }
        }
    }
}
