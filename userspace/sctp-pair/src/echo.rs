//! The smallest useful application.

use std::collections::{BTreeMap, VecDeque};

use holdline_sctp::{AssociationId, Event, Message, SendError};
use serde::{Deserialize, Serialize};

use crate::application::{Application, Context};

/// Sends every message back on its stream, and stops reading from a peer that does not read.
#[derive(Default, Serialize, Deserialize)]
pub struct Echo {
    unsent: BTreeMap<AssociationId, VecDeque<Message>>,
}

impl Echo {
    fn flush(&mut self, context: &mut Context<'_, ()>, id: AssociationId) {
        let unsent = self.unsent.entry(id).or_default();
        while let Some(message) = unsent.pop_front() {
            match context.send(id, message) {
                Ok(()) | Err(SendError::NotOpen) => {}
                Err(SendError::Full(message)) => {
                    unsent.push_front(message);
                    return context.set_reading(id, false);
                }
                Err(_) => context.abort(id),
            }
        }
    }
}

impl Application for Echo {
    const VERSION: u32 = 1;
    type Input = ();
    type Output = ();

    fn on_event(&mut self, context: &mut Context<'_, ()>, event: Event) {
        match event {
            Event::Connected(..) => {}
            Event::Message(id, message) => {
                self.unsent.entry(id).or_default().push_back(message);
                self.flush(context, id);
            }
            Event::Writable(id) => {
                context.set_reading(id, true);
                self.flush(context, id);
            }
            Event::Closed(id, _) => drop(self.unsent.remove(&id)),
        }
    }

    fn on_input(&mut self, _context: &mut Context<'_, ()>, (): ()) {}
}
