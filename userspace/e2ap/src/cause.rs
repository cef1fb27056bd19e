//! Why something failed.

use crate::asn::*;
use crate::{Criticality, RequestId, Trigger};

enumerated! {
    pub enum RequestCause {
        FunctionInvalid,
        ActionNotSupported,
        ExcessiveActions,
        DuplicateAction,
        DuplicateEventTrigger,
        FunctionResourceLimit,
        RequestUnknown,
        InconsistentActionSequence,
        ControlMessageInvalid,
        CallProcessInvalid,
        ControlTimerExpired,
        ControlFailedToExecute,
        SystemNotReady,
        Unspecified,
        #[rasn(extension_addition)]
        EndTimeExpired,
        #[rasn(extension_addition)]
        EndTimeInvalid,
        #[rasn(extension_addition)]
        DuplicateRequest,
        #[rasn(extension_addition)]
        EventTriggerNotSupported,
        #[rasn(extension_addition)]
        InformationUnavailable,
        #[rasn(extension_addition)]
        InvalidInformationRequest,
    }

    pub enum ServiceCause { FunctionNotSupported, ExcessiveFunctions, ResourceLimit }

    pub enum NodeCause { ComponentUnknown }

    pub enum TransportCause { Unspecified, ResourceUnavailable }

    pub enum ProtocolCause {
        TransferSyntax,
        AbstractSyntaxReject,
        AbstractSyntaxNotify,
        WrongState,
        Semantic,
        FalselyConstructed,
        Unspecified,
    }

    pub enum MiscCause { Overload, HardwareFailure, Operator, Unspecified }

    pub enum IeFault { NotUnderstood, Missing }
}

extensible! {
    #[rasn(choice)]
    pub enum Cause {
        Request(RequestCause),
        Service(ServiceCause),
        Node(NodeCause),
        Transport(TransportCause),
        Protocol(ProtocolCause),
        Misc(MiscCause),
    }

    pub struct IeDiagnosis {
        pub criticality: Criticality,
        pub id: u16,
        pub fault: IeFault,
    }

    pub struct Diagnostics {
        pub procedure: Option<u8>,
        pub trigger: Option<Trigger>,
        pub criticality: Option<Criticality>,
        pub request: Option<RequestId>,
        #[rasn(size("1..=256"))]
        pub elements: Option<Vec<IeDiagnosis>>,
    }
}
