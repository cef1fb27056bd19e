//! What happened to a packet or a replica. Each reason has a counter.

/// The kind of thing that a [`Reason`] counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The packet was left to the host, untouched.
    Passed,
    /// The packet was sent on, or absorbed, in the normal course of things.
    Handled,
    /// The packet was refused.
    Dropped,
    /// Something happened to a connection; the packet is counted as well.
    Event,
}

/// One set of counters. The numbers index a pinned map, so add to a set only at its end.
pub trait Counted: Copy + 'static {
    /// Every counter, in the order of their numbers.
    const ALL: &[Self];

    /// The counter's number.
    fn number(self) -> u32;
    /// The counter's name.
    fn name(self) -> &'static str;
    /// The kind of thing that it counts.
    fn outcome(self) -> Outcome;
}

macro_rules! reasons {
    ($set:ident; $($outcome:ident { $($(#[$mark:meta])* $variant:ident $name:literal $meaning:literal,)+ })+) => {
        /// What happened. Each has a counter.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[repr(u8)]
        pub enum $set {
            $($(#[doc = $meaning] $(#[$mark])* $variant,)+)+
        }

        impl $set {
            /// The size of the counter map, which leaves room for more.
            pub const CAPACITY: u32 = 128;

            /// Every one, in the order of their numbers.
            pub const ALL: &[Self] = &[$($(Self::$variant,)+)+];

            /// The counter's name.
            pub fn name(self) -> &'static str {
                match self {
                    $($(Self::$variant => $name,)+)+
                }
            }

            /// The kind of thing that the counter counts.
            pub fn outcome(self) -> $crate::Outcome {
                match self {
                    $($(Self::$variant => $crate::Outcome::$outcome,)+)+
                }
            }
        }

        impl $crate::Counted for $set {
            const ALL: &[Self] = Self::ALL;

            fn number(self) -> u32 {
                self as u32
            }

            fn name(self) -> &'static str {
                self.name()
            }

            fn outcome(self) -> $crate::Outcome {
                self.outcome()
            }
        }
    };
}

pub(crate) use reasons;

reasons! {
    Reason;
    Passed {
        #[default] NotOurs "not_ours" "Not for or from a service.",
        Unreadable "unreadable" "Too short or malformed to tell whose it is.",
    }
    Handled {
        ToReplicas "to_replicas" "A client's segment, copied to the members.",
        ToClient "to_client" "A member's bytes, or the members' SYN-ACK or FIN, sent to the client.",
        Acknowledged "acknowledged" "Became an acknowledgment that is true of every member.",
        Noted "noted" "A member's report that needed no answer.",
        Notice "notice" "Became a notice of the connection's state, for its members.",
        Query "query" "Sent to the replicas as a question, since it fitted no known state.",
        Duplicate "duplicate" "Bytes that the client has, or gets from another member.",
        Reset "reset" "Became a RST.",
        Challenged "challenged" "A RST at the wrong position, answered with an ACK (RFC 5961).",
        TooBig "icmp_too_big" "An ICMP message about the path MTU, passed to every member.",
        Heartbeat "heartbeat" "A valid heartbeat.",
        Steered "steered" "Sent to the first candidate for its key in a pool.",
        Rerouted "rerouted" "Sent to a later candidate, since the first was late, overloaded or unavailable.",
        ToPeer "to_peer" "A pool member's SCTP packet, sent out of the front.",
        Delivered "delivered" "Given to the replica's own stack.",
        Sent "sent" "Sent to the gateway with its payload.",
        Reported "reported" "Sent to the gateway as a report, with no payload.",
    }
    Dropped {
        Truncated "truncated" "Shorter than its headers say.",
        BadHeader "bad_header" "An impossible length or version.",
        BadOption "bad_option" "A TCP option with an impossible length.",
        BadFlags "bad_flags" "A combination of TCP flags that no connection uses.",
        BadNote "bad_note" "A control segment of an unknown version, kind or size.",
        Fragment "fragment" "An IP fragment of a TCP segment, or of a pool's packet.",
        TooManyHeaders "too_many_headers" "More IPv6 extension headers than are followed.",
        OutOfWindow "out_of_window" "A RST or an ICMP message that does not fit its connection.",
        NoConnection "no_connection" "For a connection that is unknown or over.",
        NoReplica "no_replica" "A SYN for a service with no replica up.",
        NoMember "no_member" "For a pool in which no candidate for its key can take it.",
        BadDatagram "bad_datagram" "For a pool of steered datagrams, with a short header or an unknown version.",
        Stranger "stranger" "From the service address, but not from one of its replicas.",
        Learning "learning" "A replica's segment that came while its connection was being learned.",
        TableFull "table_full" "A new connection with no room for it.",
        Contended "contended" "Its table entry was recycled while it was being read.",
        RewriteFailed "rewrite_failed" "The kernel could not resize, rewrite or copy it.",
        ForgedHeartbeat "forged_heartbeat" "A heartbeat with a wrong signature or sender.",
        StaleHeartbeat "stale_heartbeat" "A replayed heartbeat, or a replica's first; answered with the count.",
        Paused "paused" "For a service that stands still while a replica joins its connections.",
        UnknownPeer "unknown_peer" "A heartbeat from a sender that no service or pool lists.",
    }
    Event {
        Opened "opened" "A connection completed its handshake.",
        Adopted "adopted" "A connection was learned from its replicas.",
        Promoted "promoted" "A connection got a new lead.",
        EvictedSilent "evicted_silent" "A member's host stopped answering.",
        EvictedStalled "evicted_stalled" "A member held its connection back for too long.",
        EvictedFin "evicted_fin" "A member closed while the others went on.",
        EvictedReset "evicted_reset" "A member reset, refused or lost its socket.",
        EvictedHandshake "evicted_handshake" "A replica did not answer the SYN.",
        EvictedRemoved "evicted_removed" "The operator removed the member.",
        EvictedElsewhere "evicted_elsewhere" "Another gateway had evicted the member.",
        EvictedDiffered "evicted_differed" "A member's output differed from the lead's.",
        EvictedShort "evicted_short" "A member's output stopped short of what the client has.",
        ResetUnproven "reset_unproven" "The lead was lost, and no member could be shown to equal it.",
        ResetSilent "reset_silent" "The host of the last member stopped answering.",
        ResetUnwitnessed "reset_unwitnessed" "Gateway and lead were lost together, and the client may have bytes that no survivor has compared.",
        ResumedUnwitnessed "resumed_unwitnessed" "Gateway and lead were lost together, and the client showed no byte beyond those compared.",
    }
    Handled {
        Withheld "withheld" "Output that may not leave yet, left for the replica's stack to send again.",
    }
    Dropped {
        BadChecksum "bad_checksum" "A wrong TCP or IPv4 checksum.",
        Unannounced "unannounced" "A lead's bytes that came without the checkpoint that covers them.",
    }
}
