//! Shows how the core reads a message, for checking it against captures.

use crate::nas;
use crate::s1ap::{self, Received, Uplink};

/// What the core takes an S1AP PDU from an eNodeB for, or why it refuses it. NAS is read as not ciphered.
pub fn explain(pdu: &[u8]) -> Result<String, holdline_node::RoleError> {
    Ok(match s1ap::decode(pdu)? {
        Received::Phone(_, Uplink::Initial { nas, .. } | Uplink::Nas { nas, .. }) => {
            format!("{:?}", nas::decode(nas::unverified(&nas))?)
        }
        Received::Phone(_, message) => format!("{message:?}"),
        other => format!("{other:?}"),
    })
}
