//! A member's surroundings on a real host.

use holdline_heartbeat::{Condition, Presence};
use holdline_steered::{Message, Outgoing, Receiver, Role, Sender};

use super::rmr::{Event, Rmr};
use crate::engine::Surroundings;
use crate::replica::Replica;
use crate::wire::Datagram;
use crate::{Error, XApp};

pub struct Sockets {
    pub sender: Sender,
    pub receiver: Receiver,
    pub rmr: Rmr,
    pub presence: Option<Presence>,
    /// The receiver's totals of overflowed and of bad datagrams, as last added to the member's.
    pub counted: (u64, u64),
}

pub enum Input {
    Datagrams(Vec<Message>),
    Rmr(Event),
}

impl Surroundings for Sockets {
    type Input = Input;

    async fn next(&mut self, has_room: bool) -> Result<Input, Error> {
        let mut messages = Vec::new();
        tokio::select! {
            received = self.receiver.recv_many(&mut messages) => Ok(received.map(|()| Input::Datagrams(messages))?),
            event = self.rmr.next(), if has_room => Ok(Input::Rmr(event)),
        }
    }

    fn unpack<X: XApp>(&mut self, input: Input, replica: &mut Replica<X>) -> Vec<Datagram> {
        match input {
            Input::Datagrams(messages) => {
                messages.into_iter().map(|message| (message.from, message.body)).collect()
            }
            Input::Rmr(event) => {
                self.rmr.unpack(event, replica);
                Vec::new()
            }
        }
    }

    async fn send<X: XApp>(&mut self, datagrams: Vec<Datagram>, replica: &mut Replica<X>) {
        let (seen, counters) = (self.receiver.counters(), &mut replica.world.counters);
        let totals =
            (seen.overflowed + seen.incomplete, seen.malformed + seen.forged + seen.replayed + seen.stale);
        counters.shed_socket += totals.0.saturating_sub(self.counted.0);
        counters.malformed += totals.1 - self.counted.1;
        self.counted = totals;
        counters.unsent += self.rmr.send(&mut replica.rmr);
        if !datagrams.is_empty() {
            let outgoing: Vec<_> = datagrams
                .iter()
                .map(|(to, body)| Outgoing { to: *to, key: 0, role: Role::Primary, body })
                .collect();
            if let Err(error) = self.sender.send_all(&outgoing).await {
                tracing::debug!(%error, "a datagram was not sent");
                counters.unsent += 1;
            }
        }
    }

    fn announce(&mut self, condition: Condition) {
        if let Some(presence) = &self.presence {
            presence.set(condition);
        }
    }
}
