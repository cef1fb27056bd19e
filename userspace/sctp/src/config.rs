//! An endpoint's limits and timers.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// An endpoint's limits and timers. The defaults suit S1AP and E2AP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Config {
    /// Streams offered in each direction.
    pub streams: u16,
    /// The largest IP packet sent.
    pub mtu: usize,
    /// Associations and handshakes of our own at one time.
    pub max_associations: usize,
    /// Bytes that one association holds for reassembly, and so the largest message received.
    pub receive_window_bytes: usize,
    /// Bytes that one association queues unsent, and so the largest message sent.
    pub send_buffer_bytes: usize,
    /// How long a peer has to return its cookie.
    pub cookie_lifetime: Duration,
    /// The silence after which the peer is sent a HEARTBEAT.
    pub heartbeat_interval: Duration,
    /// The shortest retransmission timeout. Peers may delay a SACK by 200 ms.
    pub rto_min: Duration,
    /// Unanswered retransmissions or heartbeats after which the peer is given up.
    pub max_retransmissions: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            streams: 64,
            mtu: 1400,
            max_associations: 4096,
            receive_window_bytes: 512 << 10,
            send_buffer_bytes: 1 << 20,
            cookie_lifetime: Duration::from_secs(60),
            heartbeat_interval: Duration::from_secs(5),
            rto_min: Duration::from_millis(250),
            max_retransmissions: 10,
        }
    }
}

/// A setting that is out of range.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{key} is {value}, but must be from {min} to {max}")]
pub struct ConfigError {
    /// The setting, with its unit.
    pub key: &'static str,
    value: u128,
    min: u128,
    max: u128,
}

impl ConfigError {
    /// Checks that the setting `key` lies in `min..=max`.
    pub fn check(key: &'static str, value: u128, min: u128, max: u128) -> Result<(), Self> {
        if (min..=max).contains(&value) { Ok(()) } else { Err(Self { key, value, min, max }) }
    }
}

impl Config {
    /// Names the first setting that is out of range.
    pub fn validate(&self) -> Result<(), ConfigError> {
        const HOUR_MS: u128 = 3_600_000;
        let check = ConfigError::check;
        check("streams", self.streams.into(), 1, 65_535)?;
        check("mtu", self.mtu as u128, 576, 65_535)?;
        check("max_associations", self.max_associations as u128, 1, 1 << 20)?;
        check("receive_window_bytes", self.receive_window_bytes as u128, 4096, 64 << 20)?;
        check("send_buffer_bytes", self.send_buffer_bytes as u128, 4096, 64 << 20)?;
        check("cookie_lifetime (ms)", self.cookie_lifetime.as_millis(), 100, HOUR_MS)?;
        check("heartbeat_interval (ms)", self.heartbeat_interval.as_millis(), 10, HOUR_MS)?;
        check("rto_min (ms)", self.rto_min.as_millis(), 10, 1000)?;
        check("max_retransmissions", self.max_retransmissions.into(), 1, 1000)
    }
}
