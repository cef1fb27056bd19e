//! What a handler receives and sends. Both are the same over RMR and through the gateway.

use holdline_e2ap::{self as e2ap, ControlRequest, Indication};
use holdline_rmr::kind;
use serde::{Deserialize, Serialize};

use crate::Error;

/// A message for an xApp.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct Message {
    /// Its RMR message type; see [`kind`].
    pub kind: i32,
    /// The E2 node that it is from or about, which RMR calls the MEID.
    pub node: String,
    /// An E2AP PDU for the types in [`kind`], and otherwise whatever its sender chose.
    pub payload: Vec<u8>,
}

impl Message {
    /// Reads the payload as E2AP.
    pub fn e2ap(&self) -> Result<e2ap::Message, Error> {
        Ok(e2ap::Message::decode(&self.payload)?)
    }

    /// Reads the payload as a RIC Indication.
    pub fn indication(&self) -> Result<Indication, Error> {
        match (self.kind == kind::INDICATION).then(|| self.e2ap()).transpose()? {
            Some(e2ap::Message::Indication(indication)) => Ok(indication),
            _ => Err(format!("a message of type {} holds no RIC Indication", self.kind).into()),
        }
    }
}

/// Something that a handler sends.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct Reply {
    /// Its RMR message type. The E2 termination takes only [`kind::CONTROL`].
    pub kind: i32,
    /// The message itself.
    pub payload: Vec<u8>,
    pub(crate) is_routed: bool,
}

impl Reply {
    /// A message back to the sender.
    pub fn new(kind: i32, payload: impl Into<Vec<u8>>) -> Self {
        Self { kind, payload: payload.into(), is_routed: false }
    }

    /// A RIC Control Request that answers `indication`, and asks for no acknowledgement.
    pub fn control(indication: &Indication, header: &[u8], message: &[u8]) -> Result<Self, Error> {
        Self::control_request(ControlRequest {
            request: indication.request,
            function: indication.function,
            call_process: indication.call_process.clone(),
            header: header.to_vec(),
            message: message.to_vec(),
            ack: Some(e2ap::AckRequest::NoAck),
        })
    }

    /// Any RIC Control Request, for the node that the message came from. Its outcome arrives as a message.
    pub fn control_request(request: ControlRequest) -> Result<Self, Error> {
        Ok(Self::new(kind::CONTROL, e2ap::Message::from(request).encode()?))
    }

    /// Sends it where the RMR route table says, and not back to the sender.
    pub fn routed(self) -> Self {
        Self { is_routed: true, ..self }
    }
}
