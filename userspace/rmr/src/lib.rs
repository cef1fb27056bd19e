//! The frames and route tables of RMR, the message bus of the O-RAN SC RIC. There is no I/O here.
//!
//! ```
//! use holdline_rmr::{Frame, kind};
//!
//! let mut stream = Vec::new();
//! Frame { meid: b"gnb_001_01_00000007", ..Frame::new(kind::INDICATION, b"payload") }.encode(&mut stream)?;
//! let length = Frame::length(&stream)?.expect("the prefix has arrived");
//! assert_eq!(Frame::decode(&stream[..length])?.payload, b"payload");
//! # Ok::<(), holdline_rmr::FrameError>(())
//! ```

mod frame;
mod table;

pub use frame::{Frame, FrameError, MAX_FRAME_BYTES, NO_SUBSCRIPTION};
pub use table::{MAX_TABLE_BYTES, RouteTable, TableError};

/// Message types that the O-RAN SC has assigned.
pub mod kind {
    /// Asks whether the receiver is well.
    pub const HEALTH_CHECK: i32 = 100;
    /// `OK`, or `ERR` and a reason.
    pub const HEALTH_ANSWER: i32 = 101;
    /// An E2AP Error Indication from an E2 node.
    pub const NODE_ERROR: i32 = 12006;
    /// An E2AP RIC Control Request.
    pub const CONTROL: i32 = 12040;
    /// An E2AP RIC Control Acknowledge.
    pub const CONTROL_ACK: i32 = 12041;
    /// An E2AP RIC Control Failure.
    pub const CONTROL_FAILURE: i32 = 12042;
    /// An E2AP RIC Indication.
    pub const INDICATION: i32 = 12050;
}
