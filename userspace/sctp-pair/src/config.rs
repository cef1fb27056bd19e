//! A member's settings.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use holdline_sctp::{BindError, Config, ConfigError};

/// A member's settings. Give both members the same, with the two ends of the link swapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PairConfig {
    /// The SCTP address that both members serve.
    pub listen: SocketAddr,
    /// Our UDP address for the link between the members, and the partner's. `None` runs a lone terminator.
    pub link: Option<(SocketAddr, SocketAddr)>,
    /// How often each member tells the other that it is alive.
    pub beat: Duration,
    /// The silence after which the standby takes over.
    pub takeover_after: Duration,
    /// The silence after which the active one stops waiting for its standby.
    pub alone_after: Duration,
    /// The silence after which a member with no state starts afresh.
    pub start_after: Duration,
    /// Never act on silence, only on evidence that the partner's process has ended. No partition can then make
    /// two members active, but a partner that is frozen or whose host is down stops the service.
    pub strict: bool,
    /// Install the nftables rules that keep the host's kernel from rejecting peers while this process is dead.
    pub guard: bool,
    /// The SCTP endpoint's own settings.
    pub sctp: Config,
}

/// Why a member could not start.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message is the documentation")]
pub enum StartError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("the link needs two different addresses of one family, each with a port, not {0} and {1}")]
    LinkAddresses(SocketAddr, SocketAddr),
    #[error("both members must listen on the same port, so {0} needs one")]
    NoPort(SocketAddr),
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error("cannot open the link from {0} to {1}: {2}")]
    Link(SocketAddr, SocketAddr, io::Error),
    #[error("cannot install the kernel guard, which needs `nft` (package nftables) and CAP_NET_ADMIN: {0}")]
    Guard(io::Error),
    #[error("cannot start the member's thread: {0}")]
    Thread(io::Error),
}

impl PairConfig {
    /// A member of a pair, with the default timers.
    pub fn new(listen: SocketAddr, link: SocketAddr, partner: SocketAddr) -> Self {
        Self { link: Some((link, partner)), guard: true, ..Self::lone(listen) }
    }

    /// A terminator with no partner, for running the same application unreplicated.
    pub fn lone(listen: SocketAddr) -> Self {
        Self {
            listen,
            link: None,
            beat: Duration::from_millis(5),
            takeover_after: Duration::from_millis(30),
            alone_after: Duration::from_millis(150),
            start_after: Duration::from_secs(1),
            strict: false,
            guard: false,
            sctp: Config::default(),
        }
    }

    /// Names the first setting that cannot work.
    pub fn validate(&self) -> Result<(), StartError> {
        const HOUR_MS: u128 = 3_600_000;
        self.sctp.validate()?;
        let (beat, takeover) = (self.beat.as_millis(), self.takeover_after.as_millis());
        ConfigError::check("beat (ms)", beat, 1, 1000)?;
        ConfigError::check("takeover_after (ms)", takeover, 3 * beat, HOUR_MS)?;
        // In a partition, the standby must have taken over before the active one looks at who gets the packets.
        ConfigError::check("alone_after (ms)", self.alone_after.as_millis(), 2 * takeover, HOUR_MS)?;
        ConfigError::check("start_after (ms)", self.start_after.as_millis(), takeover, HOUR_MS)?;
        match self.link {
            Some(_) if self.listen.port() == 0 => Err(StartError::NoPort(self.listen)),
            Some((ours, theirs))
                if ours == theirs
                    || ours.is_ipv4() != theirs.is_ipv4()
                    || theirs.ip().is_unspecified()
                    || ours.port() == 0
                    || theirs.port() == 0 =>
            {
                Err(StartError::LinkAddresses(ours, theirs))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn beats(&self, duration: Duration) -> u64 {
        (duration.as_micros() / self.beat.as_micros()) as u64
    }
}
