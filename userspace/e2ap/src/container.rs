//! The PDU around every message, its list of information elements, and what to do about a faulty one.

use crate::asn::*;
use crate::{Cause, Diagnostics, IeDiagnosis, IeFault, ProtocolCause};

/// What a receiver does with a part that it does not understand.
#[derive(AsnType, Clone, Copy, Debug, Decode, Encode, PartialEq, Eq)]
#[rasn(enumerated)]
pub enum Criticality {
    /// It refuses the procedure.
    Reject,
    /// It carries on.
    Ignore,
    /// It carries on, and tells the sender.
    Notify,
}

/// Which message of its procedure a PDU is.
#[derive(AsnType, Clone, Copy, Debug, Decode, Encode, PartialEq, Eq)]
#[rasn(enumerated)]
pub enum Trigger {
    /// The request, or a message that has no answer.
    Initiating,
    /// The answer of a procedure that succeeded.
    Successful,
    /// The answer of one that failed.
    Unsuccessful,
}

/// PER encodes an open type exactly as an octet string.
#[derive(AsnType, Clone, Debug, Decode, Encode, PartialEq, Eq)]
#[rasn(automatic_tags)]
pub(crate) struct Field {
    pub id: u16,
    pub criticality: Criticality,
    pub value: OctetString,
}

#[derive(AsnType, Decode, Encode)]
#[rasn(automatic_tags)]
#[non_exhaustive]
struct Fields {
    #[rasn(size("0..=65535"))]
    fields: Vec<Field>,
}

#[derive(AsnType, Decode, Encode)]
#[rasn(automatic_tags)]
struct Procedure {
    code: u8,
    criticality: Criticality,
    value: OctetString,
}

#[derive(AsnType, Decode, Encode)]
#[rasn(choice, automatic_tags)]
#[non_exhaustive]
enum Pdu {
    Initiating(Procedure),
    Successful(Procedure),
    Unsuccessful(Procedure),
}

/// A value that breaks a constraint of its type, such as an empty list.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot encode ASN.1: {0}")]
pub struct EncodeError(pub(crate) String);

/// Why bytes are no message that can be acted on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message is the documentation")]
pub enum DecodeError {
    #[error("not valid aligned PER: {0}")]
    Syntax(String),
    #[error("E2AP procedure {0} is not supported")]
    Procedure(u8),
    #[error("E2AP information element {} is {}", .0.id, if .0.fault == IeFault::Missing { "missing" } else { "unknown" })]
    Element(IeDiagnosis),
    #[error("E2AP information element {0} occurs twice")]
    Repeated(u16),
}

/// What the sender of a faulty message is told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    /// The kind of fault.
    pub cause: Cause,
    /// Where it was.
    pub diagnostics: Option<Diagnostics>,
}

pub(crate) fn from_aper<T: Decode>(bytes: &[u8]) -> Result<T, DecodeError> {
    rasn::aper::decode(bytes).map_err(|error| DecodeError::Syntax(error.kind.to_string()))
}

pub(crate) fn to_aper<T: Encode>(value: &T) -> Result<Vec<u8>, EncodeError> {
    rasn::aper::encode(value).map_err(|error| EncodeError(error.kind.to_string()))
}

/// What an information element can hold.
pub(crate) trait Value: Sized {
    fn read(bytes: &[u8]) -> Result<Self, DecodeError>;
    fn write(&self) -> Result<Vec<u8>, EncodeError>;
}

impl Value for Vec<u8> {
    fn read(bytes: &[u8]) -> Result<Self, DecodeError> {
        from_aper::<OctetString>(bytes).map(|octets| octets.to_vec())
    }

    fn write(&self) -> Result<Vec<u8>, EncodeError> {
        to_aper(&OctetString::from_slice(self))
    }
}

/// A PDU whose information elements are not yet decoded. It tells a message's procedure cheaply, and keeps
/// what is needed to answer a faulty one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Envelope {
    /// The procedure code.
    pub procedure: u8,
    /// Which of the procedure's messages this is.
    pub trigger: Trigger,
    /// Of the procedure.
    pub criticality: Criticality,
    pub(crate) fields: Vec<Field>,
}

impl Envelope {
    /// Reads the outer layers of a PDU.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let (trigger, Procedure { code, criticality, value }) = match from_aper(bytes)? {
            Pdu::Initiating(procedure) => (Trigger::Initiating, procedure),
            Pdu::Successful(procedure) => (Trigger::Successful, procedure),
            Pdu::Unsuccessful(procedure) => (Trigger::Unsuccessful, procedure),
        };
        Ok(Self { procedure: code, trigger, criticality, fields: from_aper::<Fields>(&value)?.fields })
    }

    pub(crate) fn encode(self) -> Result<Vec<u8>, EncodeError> {
        let value = to_aper(&Fields { fields: self.fields })?.into();
        let procedure = Procedure { code: self.procedure, criticality: self.criticality, value };
        to_aper(&match self.trigger {
            Trigger::Initiating => Pdu::Initiating(procedure),
            Trigger::Successful => Pdu::Successful(procedure),
            Trigger::Unsuccessful => Pdu::Unsuccessful(procedure),
        })
    }

    pub(crate) fn push(
        &mut self,
        id: u16,
        criticality: Criticality,
        value: &impl Value,
    ) -> Result<(), EncodeError> {
        self.fields.push(Field { id, criticality, value: value.write()?.into() });
        Ok(())
    }

    pub(crate) fn optional<T: Value>(&self, id: u16) -> Result<Option<T>, DecodeError> {
        let mut found = self.fields.iter().filter(|field| field.id == id);
        let Some(field) = found.next() else { return Ok(None) };
        if found.next().is_some() {
            return Err(DecodeError::Repeated(id));
        }
        match T::read(&field.value) {
            // Such as a cause that a later version has added.
            Err(_) if field.criticality == Criticality::Ignore => Ok(None),
            value => value.map(Some),
        }
    }

    pub(crate) fn required<T: Value>(&self, id: u16) -> Result<T, DecodeError> {
        let missing = IeDiagnosis { criticality: Criticality::Reject, id, fault: IeFault::Missing };
        self.optional(id)?.ok_or(DecodeError::Element(missing))
    }

    /// The elements with this criticality that are not among `known`.
    pub(crate) fn unknown(
        &self,
        known: &[u16],
        criticality: Criticality,
    ) -> impl Iterator<Item = IeDiagnosis> {
        let unknown = self
            .fields
            .iter()
            .filter(move |field| field.criticality == criticality && !known.contains(&field.id));
        unknown.map(move |field| IeDiagnosis { criticality, id: field.id, fault: IeFault::NotUnderstood })
    }

    pub(crate) fn fault_of(&self, cause: ProtocolCause, elements: Option<Vec<IeDiagnosis>>) -> Fault {
        let diagnostics = Diagnostics {
            procedure: Some(self.procedure),
            trigger: Some(self.trigger),
            criticality: Some(self.criticality),
            request: self.request(),
            elements,
        };
        Fault { cause: Cause::Protocol(cause), diagnostics: Some(diagnostics) }
    }

    /// What to tell the sender about `error`, if anything, by the rules of 3GPP TS 38.413 clause 10 that E2AP adopts.
    pub fn fault(&self, error: &DecodeError) -> Option<Fault> {
        let is_request = self.trigger == Trigger::Initiating;
        let (cause, elements) = match (error, self.criticality) {
            // Errors about errors would never end.
            _ if self.is_error_indication() => return None,
            (DecodeError::Syntax(_), _) => (ProtocolCause::TransferSyntax, None),
            (DecodeError::Procedure(_), Criticality::Ignore) => return None,
            (DecodeError::Procedure(_), Criticality::Notify) => (ProtocolCause::AbstractSyntaxNotify, None),
            (DecodeError::Procedure(_), Criticality::Reject) => (ProtocolCause::AbstractSyntaxReject, None),
            // A faulty answer ends its procedure, with no word to the peer.
            _ if !is_request => return None,
            (DecodeError::Element(element), _) => {
                (ProtocolCause::AbstractSyntaxReject, Some(vec![element.clone()]))
            }
            (DecodeError::Repeated(_), _) => (ProtocolCause::FalselyConstructed, None),
        };
        Some(self.fault_of(cause, elements))
    }
}
