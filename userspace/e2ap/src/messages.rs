//! Each message, with the id and criticality of each of its information elements.

use crate::elements::*;
use crate::{
    Cause, Criticality, DecodeError, Diagnostics, EncodeError, Envelope, Fault, NodeId, ProtocolCause, RicId,
    Trigger,
};

const TRANSACTION: u16 = 49;
const REQUEST: u16 = 29;
const FUNCTION: u16 = 5;
/// The most that one list of diagnostics holds.
const MAX_DIAGNOSES: usize = 256;

macro_rules! element {
    (type required $value:ty) => { $value };
    (type optional $value:ty) => { Option<$value> };
    (each required $field:expr) => { Some(&$field) };
    (each optional $field:expr) => { $field.as_ref() };
}

/// An element that is mandatory but of criticality "ignore" is `optional` here, since its absence is no fault.
macro_rules! messages {
    ($($name:ident = $code:literal $trigger:ident $criticality:ident {
        $($field:ident: $presence:ident $value:ty = $id:tt $on_fault:ident,)*
    })*) => {
        $(
            #[derive(Clone, Debug, PartialEq, Eq)]
            #[allow(missing_docs, reason = "the specification names and describes each part")]
            pub struct $name {
                $(pub $field: element!(type $presence $value),)*
            }

            impl From<$name> for Message {
                fn from(message: $name) -> Self {
                    Self::$name(message)
                }
            }
        )*

        /// Any E2AP message that is supported.
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[allow(missing_docs, reason = "each is named after its type")]
        pub enum Message {
            $($name($name),)*
        }

        impl Message {
            /// The message as a PDU.
            pub fn encode(&self) -> Result<Vec<u8>, EncodeError> {
                match self {$(
                    Self::$name(message) => {
                        let (trigger, criticality) = (Trigger::$trigger, Criticality::$criticality);
                        let mut envelope = Envelope { procedure: $code, trigger, criticality, fields: Vec::new() };
                        $(if let Some(value) = element!(each $presence message.$field) {
                            envelope.push($id, Criticality::$on_fault, value)?;
                        })*
                        envelope.encode()
                    }
                )*}
            }
        }

        impl Envelope {
            fn known_ids(&self) -> Option<&'static [u16]> {
                match (self.procedure, self.trigger) {
                    $(($code, Trigger::$trigger) => Some(&[$($id),*]),)*
                    _ => None,
                }
            }

            fn read_known(&self) -> Result<Message, DecodeError> {
                match (self.procedure, self.trigger) {
                    $(($code, Trigger::$trigger) => Ok($name { $($field: self.$presence($id)?,)* }.into()),)*
                    _ => Err(DecodeError::Procedure(self.procedure)),
                }
            }
        }
    };
}

messages! {
    SetupRequest = 1 Initiating Reject {
        transaction: required TransactionId = TRANSACTION Reject,
        node: required NodeId = 3 Reject,
        functions: required Functions = 10 Reject,
        components: required AddedComponents = 50 Reject,
    }
    SetupResponse = 1 Successful Reject {
        transaction: required TransactionId = TRANSACTION Reject,
        ric: required RicId = 4 Reject,
        accepted: optional FunctionRevisions = 9 Reject,
        rejected: optional FunctionRefusals = 13 Reject,
        components: required AdditionAcks = 52 Reject,
    }
    SetupFailure = 1 Unsuccessful Reject {
        transaction: required TransactionId = TRANSACTION Reject,
        cause: optional Cause = 1 Ignore,
        wait: optional TimeToWait = 31 Ignore,
        diagnostics: optional Diagnostics = 2 Ignore,
    }
    ErrorIndication = 2 Initiating Ignore {
        transaction: optional TransactionId = TRANSACTION Reject,
        request: optional RequestId = REQUEST Reject,
        function: optional FunctionId = FUNCTION Reject,
        cause: optional Cause = 1 Ignore,
        diagnostics: optional Diagnostics = 2 Ignore,
    }
    ResetRequest = 3 Initiating Reject {
        transaction: required TransactionId = TRANSACTION Reject,
        cause: optional Cause = 1 Ignore,
    }
    ResetResponse = 3 Successful Reject {
        transaction: required TransactionId = TRANSACTION Reject,
        diagnostics: optional Diagnostics = 2 Ignore,
    }
    ControlRequest = 4 Initiating Reject {
        request: required RequestId = REQUEST Reject,
        function: required FunctionId = FUNCTION Reject,
        call_process: optional Vec<u8> = 20 Reject,
        header: required Vec<u8> = 22 Reject,
        message: required Vec<u8> = 23 Reject,
        ack: optional AckRequest = 21 Reject,
    }
    ControlAck = 4 Successful Reject {
        request: required RequestId = REQUEST Reject,
        function: required FunctionId = FUNCTION Reject,
        call_process: optional Vec<u8> = 20 Reject,
        outcome: optional Vec<u8> = 32 Reject,
    }
    ControlFailure = 4 Unsuccessful Reject {
        request: required RequestId = REQUEST Reject,
        function: required FunctionId = FUNCTION Reject,
        call_process: optional Vec<u8> = 20 Reject,
        cause: optional Cause = 1 Ignore,
        outcome: optional Vec<u8> = 32 Reject,
        diagnostics: optional Diagnostics = 2 Ignore,
    }
    Indication = 5 Initiating Ignore {
        request: required RequestId = REQUEST Reject,
        function: required FunctionId = FUNCTION Reject,
        action: required u8 = 15 Reject,
        sequence: optional u16 = 27 Reject,
        kind: required IndicationType = 28 Reject,
        header: required Vec<u8> = 25 Reject,
        message: required Vec<u8> = 26 Reject,
        call_process: optional Vec<u8> = 20 Reject,
    }
    ServiceUpdate = 7 Initiating Reject {
        transaction: required TransactionId = TRANSACTION Reject,
        added: optional Functions = 10 Reject,
        modified: optional Functions = 12 Reject,
        deleted: optional FunctionRevisions = 11 Reject,
    }
    ServiceUpdateAck = 7 Successful Reject {
        transaction: required TransactionId = TRANSACTION Reject,
        accepted: optional FunctionRevisions = 9 Reject,
        rejected: optional FunctionRefusals = 13 Reject,
    }
    ServiceUpdateFailure = 7 Unsuccessful Reject {
        transaction: required TransactionId = TRANSACTION Reject,
        cause: optional Cause = 1 Reject,
        diagnostics: optional Diagnostics = 2 Ignore,
    }
    SubscriptionRequest = 8 Initiating Reject {
        request: required RequestId = REQUEST Reject,
        function: required FunctionId = FUNCTION Reject,
        details: required SubscriptionDetails = 30 Reject,
        start_time: optional Opaque = 62 Reject,
        end_time: optional Opaque = 63 Reject,
    }
    SubscriptionResponse = 8 Successful Reject {
        request: required RequestId = REQUEST Reject,
        function: required FunctionId = FUNCTION Reject,
        admitted: required AdmittedActions = 17 Reject,
        not_admitted: optional NotAdmittedActions = 18 Reject,
    }
    SubscriptionFailure = 8 Unsuccessful Reject {
        request: required RequestId = REQUEST Reject,
        function: required FunctionId = FUNCTION Reject,
        cause: required Cause = 1 Reject,
        diagnostics: optional Diagnostics = 2 Ignore,
    }
    SubscriptionDeleteRequest = 9 Initiating Reject {
        request: required RequestId = REQUEST Reject,
        function: required FunctionId = FUNCTION Reject,
    }
    SubscriptionDeleteResponse = 9 Successful Reject {
        request: required RequestId = REQUEST Reject,
        function: required FunctionId = FUNCTION Reject,
    }
    SubscriptionDeleteFailure = 9 Unsuccessful Reject {
        request: required RequestId = REQUEST Reject,
        function: required FunctionId = FUNCTION Reject,
        cause: optional Cause = 1 Ignore,
        diagnostics: optional Diagnostics = 2 Ignore,
    }
    ConfigurationUpdate = 10 Initiating Reject {
        transaction: required TransactionId = TRANSACTION Reject,
        node: optional NodeId = 3 Reject,
        added: optional AddedComponents = 50 Reject,
        updated: optional UpdatedComponents = 33 Reject,
        removed: optional RemovedComponents = 54 Reject,
        removed_associations: optional Opaque = 58 Reject,
    }
    ConfigurationUpdateAck = 10 Successful Reject {
        transaction: required TransactionId = TRANSACTION Reject,
        added: optional AdditionAcks = 52 Reject,
        updated: optional UpdateAcks = 35 Reject,
        removed: optional RemovalAcks = 56 Reject,
    }
    ConfigurationUpdateFailure = 10 Unsuccessful Reject {
        transaction: required TransactionId = TRANSACTION Reject,
        cause: optional Cause = 1 Ignore,
        diagnostics: optional Diagnostics = 2 Ignore,
    }
    SubscriptionDeleteRequired = 12 Initiating Ignore {
        subscriptions: optional WithdrawnSubscriptions = 60 Ignore,
    }
    RemovalRequest = 13 Initiating Reject {
        transaction: required TransactionId = TRANSACTION Reject,
    }
    RemovalResponse = 13 Successful Reject {
        transaction: required TransactionId = TRANSACTION Reject,
    }
}

impl Message {
    /// Reads a PDU. To answer a faulty one, go through [`Envelope`].
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        Envelope::decode(bytes)?.open()
    }
}

impl From<Fault> for ErrorIndication {
    fn from(Fault { cause, diagnostics }: Fault) -> Self {
        Self { transaction: None, request: None, function: None, cause: Some(cause), diagnostics }
    }
}

impl Envelope {
    /// Decodes the information elements. Unknown ones are skipped, unless their criticality is "reject".
    pub fn open(&self) -> Result<Message, DecodeError> {
        let known = self.known_ids().ok_or(DecodeError::Procedure(self.procedure))?;
        match self.unknown(known, Criticality::Reject).next() {
            Some(element) => Err(DecodeError::Element(element)),
            None => self.read_known(),
        }
    }

    /// The skipped elements whose sender has asked to be told.
    pub fn notice(&self) -> Option<Fault> {
        let skipped: Vec<_> =
            self.unknown(self.known_ids()?, Criticality::Notify).take(MAX_DIAGNOSES).collect();
        (!skipped.is_empty() && !self.is_error_indication())
            .then(|| self.fault_of(ProtocolCause::AbstractSyntaxNotify, Some(skipped)))
    }

    /// An Error Indication about this message.
    pub fn complaint(&self, fault: Fault) -> ErrorIndication {
        let function = self.optional(FUNCTION).ok().flatten();
        ErrorIndication { transaction: self.transaction(), request: self.request(), function, ..fault.into() }
    }

    /// How a RIC refuses this message: with its procedure's failure if that can be built, else with a complaint.
    pub fn refusal(&self, fault: Fault) -> Message {
        let can_fail = self.trigger == Trigger::Initiating
            && fault.cause != Cause::Protocol(ProtocolCause::TransferSyntax);
        let (cause, diagnostics) = (Some(fault.cause.clone()), fault.diagnostics.clone());
        match (self.procedure, self.transaction().filter(|_| can_fail)) {
            (1, Some(transaction)) => SetupFailure { transaction, cause, wait: None, diagnostics }.into(),
            (7, Some(transaction)) => ServiceUpdateFailure { transaction, cause, diagnostics }.into(),
            (10, Some(transaction)) => ConfigurationUpdateFailure { transaction, cause, diagnostics }.into(),
            _ => self.complaint(fault).into(),
        }
    }

    fn transaction(&self) -> Option<TransactionId> {
        self.optional(TRANSACTION).ok()?
    }

    pub(crate) fn request(&self) -> Option<RequestId> {
        self.optional(REQUEST).ok()?
    }

    pub(crate) fn is_error_indication(&self) -> bool {
        self.procedure == 2
    }
}
