//! The agent as an application of an SCTP pair.

use std::net::SocketAddr;

use holdline_sctp::{AssociationId, Event, Message, SendError, Time};
use holdline_sctp_pair::{Application, Context};
use serde::{Deserialize, Serialize};

use super::{Action, Agent, Settings};
use crate::protocol::{self, ToAgent};
use crate::s1ap::PPID;

#[derive(Serialize, Deserialize)]
pub enum Input {
    Core(SocketAddr, ToAgent),
    /// The settings are part of the state that a partner copies, so each member brings its own.
    Configure(Settings),
}

impl Agent {
    fn run(&mut self, context: &mut Context<'_, Action>, work: impl FnOnce(&mut Self)) {
        for action in self.at(context.now(), work) {
            match action {
                Action::ToEnb { cell, stream, pdu } => {
                    let sent =
                        context.send(AssociationId(cell), Message { stream, ppid: PPID, payload: pdu });
                    // Dropping a message would leave a phone in a state that the core does not know.
                    if let Err(SendError::Full(_)) = sent {
                        context.emit(Action::Complaint("an eNodeB has stopped reading; aborting it".into()));
                        context.abort(AssociationId(cell));
                    }
                }
                Action::Abort(cell) => context.abort(AssociationId(cell)),
                other => context.emit(other),
            }
        }
    }
}

impl Application for Agent {
    const VERSION: u32 = protocol::VERSION as u32;
    type Input = Input;
    type Output = Action;

    fn on_event(&mut self, context: &mut Context<'_, Action>, event: Event) {
        self.run(context, |agent| match event {
            Event::Connected(id, info) => agent.on_connected(id.0, info.remote, info.outbound_streams),
            Event::Message(id, message) => agent.on_pdu(id.0, &message.payload),
            Event::Closed(id, _) => agent.on_closed(id.0),
            Event::Writable(_) => {}
        });
    }

    fn on_input(&mut self, context: &mut Context<'_, Action>, input: Input) {
        self.run(context, |agent| match input {
            Input::Core(from, message) => agent.on_core(from, message),
            Input::Configure(settings) => agent.settings = settings,
        });
    }

    fn deadline(&self) -> Option<Time> {
        self.next_deadline()
    }

    fn on_deadline(&mut self, context: &mut Context<'_, Action>) {
        self.run(context, Self::expire);
    }

    fn on_active(&mut self, context: &mut Context<'_, Action>) {
        self.run(context, Self::resume);
    }
}
