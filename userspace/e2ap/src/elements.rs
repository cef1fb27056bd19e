//! The values of information elements.

use crate::asn::*;
use crate::container::{Field, Value, from_aper, to_aper};
use crate::{Cause, ComponentId, Criticality, DecodeError, Diagnostics, EncodeError, NodeId, RicId};

/// Pairs a request about the whole node with its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransactionId(pub u8);

/// rasn drops the extension marker of a constraint on a primitive integer, and keeps it on this one.
#[derive(AsnType, Decode, Encode)]
#[rasn(delegate, value("0..=255", extensible))]
struct ExtensibleOctet(Integer);

impl Value for TransactionId {
    fn read(bytes: &[u8]) -> Result<Self, DecodeError> {
        let number = u8::try_from(from_aper::<ExtensibleOctet>(bytes)?.0);
        number.map(Self).map_err(|_| DecodeError::Syntax("a transaction id is over 255".into()))
    }

    fn write(&self) -> Result<Vec<u8>, EncodeError> {
        to_aper(&ExtensibleOctet(self.0.into()))
    }
}

/// A node's own number for one of its RAN functions, below 4096.
#[derive(AsnType, Clone, Copy, Debug, Decode, Encode, PartialEq, Eq)]
#[rasn(delegate, value("0..=4095"))]
pub struct FunctionId(pub u16);

enumerated! {
    pub enum ActionType { Report, Insert, Policy }

    pub enum IndicationType { Report, Insert }

    pub enum AckRequest { NoAck, Ack }

    pub enum NextStep { Continue, Wait }

    pub enum Patience {
        Ms1, Ms2, Ms5, Ms10, Ms20, Ms30, Ms40, Ms50, Ms100, Ms200, Ms500, S1, S2, S5, S10, S20, S60,
    }

    pub enum TimeToWait { S1, S2, S5, S10, S20, S60 }

    pub enum Interface { Ng, Xn, E1, F1, W1, S1, X2 }

    pub enum UpdateOutcome { Success, Failure }
}

extensible! {
    #[derive(Copy)]
    pub struct RequestId { pub requestor: u16, pub instance: u16 }

    pub struct Function {
        pub id: FunctionId,
        pub definition: OctetString,
        #[rasn(value("0..=4095"))]
        pub revision: u16,
        #[rasn(size("1..=1000", extensible))]
        pub oid: PrintableString,
    }

    pub struct FunctionRevision {
        pub id: FunctionId,
        #[rasn(value("0..=4095"))]
        pub revision: u16,
    }

    pub struct FunctionRefusal { pub id: FunctionId, pub cause: Cause }

    pub struct Configuration { pub request: OctetString, pub response: OctetString }

    pub struct Component { pub interface: Interface, pub id: ComponentId, pub configuration: Configuration }

    pub struct ComponentRemoval { pub interface: Interface, pub id: ComponentId }

    pub struct ConfigurationAck { pub outcome: UpdateOutcome, pub cause: Option<Cause> }

    pub struct ComponentAck { pub interface: Interface, pub id: ComponentId, pub ack: ConfigurationAck }

    pub struct SubsequentAction { pub step: NextStep, pub wait: Patience }

    pub struct Action {
        pub id: u8,
        pub kind: ActionType,
        pub definition: Option<OctetString>,
        pub subsequent: Option<SubsequentAction>,
        #[rasn(extension_addition, value("0..=255", extensible))]
        pub execution_order: Option<Integer>,
    }

    pub struct Admitted { pub action: u8 }

    pub struct NotAdmitted { pub action: u8, pub cause: Cause }

    pub struct Withdrawn { pub request: RequestId, pub function: FunctionId, pub cause: Cause }
}

impl RequestId {
    /// From its two halves.
    pub fn new(requestor: u16, instance: u16) -> Self {
        Self { requestor, instance }
    }
}

impl Function {
    /// Revision 0 of a function with the service model `oid`.
    pub fn new(id: FunctionId, oid: &str, definition: &[u8]) -> Result<Self, EncodeError> {
        Ok(Self { id, definition: definition.into(), revision: 0, oid: printable(oid)? })
    }

    /// The service model's object identifier, in dotted form.
    pub fn oid(&self) -> String {
        String::from_utf8_lossy(self.oid.as_bytes()).into_owned()
    }

    /// What a RIC that accepts the function answers.
    pub fn accepted(&self) -> FunctionRevision {
        FunctionRevision { id: self.id, revision: self.revision }
    }
}

pub(crate) fn printable(text: &str) -> Result<PrintableString, EncodeError> {
    text.try_into().map_err(|_| EncodeError(format!("{text:?} has a character that a PrintableString lacks")))
}

impl Component {
    /// An NG interface to the AMF of this name, with no recorded messages.
    pub fn ng(amf: &str) -> Result<Self, EncodeError> {
        let id = ComponentId::Ng(crate::CoreInterface { name: printable(amf)? });
        let configuration = Configuration { request: [].into(), response: [].into() };
        Ok(Self { interface: Interface::Ng, id, configuration })
    }
}

impl ComponentAck {
    /// Says that a component was added, changed or removed.
    pub fn success(interface: Interface, id: ComponentId) -> Self {
        Self { interface, id, ack: ConfigurationAck { outcome: UpdateOutcome::Success, cause: None } }
    }
}

impl Action {
    /// An action with nothing to follow it.
    pub fn new(id: u8, kind: ActionType, definition: Option<&[u8]>) -> Self {
        Self { id, kind, definition: definition.map(Into::into), subsequent: None, execution_order: None }
    }
}

impl Admitted {
    /// For the action with this id.
    pub fn new(action: u8) -> Self {
        Self { action }
    }
}

impl FunctionRefusal {
    /// For the function with this id.
    pub fn new(id: FunctionId, cause: Cause) -> Self {
        Self { id, cause }
    }
}

macro_rules! plain_values {
    ($($name:ty),*) => {$(
        impl Value for $name {
            fn read(bytes: &[u8]) -> Result<Self, DecodeError> {
                from_aper(bytes)
            }

            fn write(&self) -> Result<Vec<u8>, EncodeError> {
                to_aper(self)
            }
        }
    )*};
}

plain_values!(u8, u16, FunctionId, RequestId, NodeId, RicId);
plain_values!(Cause, Diagnostics, IndicationType, AckRequest, TimeToWait);

#[derive(AsnType, Decode, Encode)]
#[rasn(delegate, size("1..=16"))]
struct Upto16(Vec<Field>);

#[derive(AsnType, Decode, Encode)]
#[rasn(delegate, size("0..=16"))]
struct NoneTo16(Vec<Field>);

#[derive(AsnType, Decode, Encode)]
#[rasn(delegate, size("1..=256"))]
struct Upto256(Vec<Field>);

#[derive(AsnType, Decode, Encode)]
#[rasn(delegate, size("1..=1024"))]
struct Upto1024(Vec<Field>);

/// Declares lists in which each item is an information element of its own.
macro_rules! lists {
    ($($name:ident: $size:ident of $item:ty = $id:literal $criticality:ident;)*) => {$(
        #[doc = concat!("A list of [`", stringify!($item), "`]. Make one with `From<Vec<_>>`.")]
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct $name {
            /// As many as the specification allows.
            pub items: Vec<$item>,
            /// Kept, since some nodes send another than the specification's.
            criticality: Criticality,
        }

        impl From<Vec<$item>> for $name {
            fn from(items: Vec<$item>) -> Self {
                Self { items, criticality: Criticality::$criticality }
            }
        }

        impl Wrapped for $name {
            type Fields = $size;

            fn unwrap($size(fields): $size) -> Result<Self, DecodeError> {
                let items = fields.iter().map(|field| from_aper(&field.value)).collect::<Result<_, _>>()?;
                Ok(Self { items, criticality: fields.first().map_or(Criticality::$criticality, |field| field.criticality) })
            }

            fn wrap(&self) -> Result<$size, EncodeError> {
                let wrap = |item| Ok(Field { id: $id, criticality: self.criticality, value: to_aper(item)?.into() });
                self.items.iter().map(wrap).collect::<Result<_, _>>().map($size)
            }
        }
    )*};
}

/// A value with information elements inside it.
trait Wrapped: Sized {
    type Fields: Decode + Encode;

    fn unwrap(fields: Self::Fields) -> Result<Self, DecodeError>;
    fn wrap(&self) -> Result<Self::Fields, EncodeError>;
}

impl<T: Wrapped> Value for T {
    fn read(bytes: &[u8]) -> Result<Self, DecodeError> {
        Self::unwrap(from_aper(bytes)?)
    }

    fn write(&self) -> Result<Vec<u8>, EncodeError> {
        to_aper(&self.wrap()?)
    }
}

lists! {
    Functions: Upto256 of Function = 8 Ignore;
    FunctionRevisions: Upto256 of FunctionRevision = 6 Ignore;
    FunctionRefusals: Upto256 of FunctionRefusal = 7 Ignore;
    AddedComponents: Upto1024 of Component = 51 Reject;
    UpdatedComponents: Upto1024 of Component = 34 Reject;
    RemovedComponents: Upto1024 of ComponentRemoval = 55 Reject;
    AdditionAcks: Upto1024 of ComponentAck = 53 Reject;
    UpdateAcks: Upto1024 of ComponentAck = 36 Reject;
    RemovalAcks: Upto1024 of ComponentAck = 57 Reject;
    Actions: Upto16 of Action = 19 Ignore;
    AdmittedActions: Upto16 of Admitted = 14 Ignore;
    NotAdmittedActions: NoneTo16 of NotAdmitted = 16 Ignore;
    WithdrawnSubscriptions: Upto1024 of Withdrawn = 61 Ignore;
}

/// When a subscription fires, and what the node does then.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SubscriptionDetails {
    /// As the service model defines it.
    pub event_trigger: Vec<u8>,
    /// From 1 to 16.
    pub actions: Actions,
}

#[derive(AsnType, Decode, Encode)]
#[rasn(automatic_tags)]
#[non_exhaustive]
struct WrappedDetails {
    event_trigger: OctetString,
    actions: Upto16,
}

impl Wrapped for SubscriptionDetails {
    type Fields = WrappedDetails;

    fn unwrap(WrappedDetails { event_trigger, actions }: WrappedDetails) -> Result<Self, DecodeError> {
        Ok(Self { event_trigger: event_trigger.to_vec(), actions: Actions::unwrap(actions)? })
    }

    fn wrap(&self) -> Result<WrappedDetails, EncodeError> {
        Ok(WrappedDetails { event_trigger: self.event_trigger[..].into(), actions: self.actions.wrap()? })
    }
}

/// An element that is passed on, or over, as it was encoded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Opaque(pub Vec<u8>);

impl Value for Opaque {
    fn read(bytes: &[u8]) -> Result<Self, DecodeError> {
        Ok(Self(bytes.to_vec()))
    }

    fn write(&self) -> Result<Vec<u8>, EncodeError> {
        Ok(self.0.clone())
    }
}
