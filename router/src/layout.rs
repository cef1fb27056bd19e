//! Holds each pinned type to its recorded layout, since one release reads the maps that another has written.
//!
//! A failure here means that the type needs a new layout version, and not that the record needs new numbers.

/// Checks a struct's size, and the bytes that each field takes. A field that is not listed does not compile.
macro_rules! assert_layout {
    ($name:ident, $size:literal: $($field:ident $bytes:expr),+ $(,)?) => {{
        let _ = |$name { $($field: _),+ }: &$name| {};
        assert_eq!(size_of::<$name>(), $size, stringify!($name));
        $(
            let start = core::mem::offset_of!($name, $field);
            let end = start + $crate::layout::size_of_field(|whole: &$name| &whole.$field);
            assert_eq!(start..end, $bytes, concat!(stringify!($name), ".", stringify!($field)));
        )+
    }};
}

/// Checks that an enum's variants are these, numbered from zero.
macro_rules! assert_numbering {
    ($name:ident: $($variant:ident),+ $(,)?) => {{
        let _ = |($($name::$variant)|+): $name| {};
        for (number, variant) in [$($name::$variant),+].into_iter().enumerate() {
            assert_eq!(variant as usize, number, "{variant:?}");
        }
    }};
}

pub(crate) use {assert_layout, assert_numbering};

pub(crate) fn size_of_field<Whole, Field>(_: fn(&Whole) -> &Field) -> usize {
    size_of::<Field>()
}

#[test]
fn the_parts_that_every_table_shares() {
    use crate::table::FlowKey;
    use crate::tap::{Sample, Stage};
    use crate::wire::{Block, Checkpoint, Endpoint, Sack};

    assert_layout!(Endpoint, 20: words 0..16, port 16..18, family 18..20);
    assert_layout!(FlowKey, 40: service 0..20, client 20..40);
    assert_layout!(Block, 8: start 0..4, end 4..8);
    assert_layout!(Sack, 28: blocks 0..24, count 24..28);
    assert_layout!(Checkpoint, 16: digest 0..8, position 8..12, origin 12..16);
    assert_layout!(Sample, 16:
        time_ns 0..8, length 8..12, captured 12..14, place_and_stage 14..15, reason 15..16
    );
    assert_numbering!(Stage: Before, After, Dropped, Passed);
}

#[test]
fn counters_keep_their_numbers() {
    use crate::Reason;

    let released = "not_ours unreadable to_replicas to_client acknowledged noted notice query duplicate reset
        challenged icmp_too_big heartbeat steered rerouted to_peer delivered sent reported
        truncated bad_header bad_option bad_flags bad_note fragment too_many_headers
        out_of_window no_connection no_replica no_member bad_datagram stranger learning
        table_full contended rewrite_failed forged_heartbeat stale_heartbeat paused unknown_peer
        opened adopted promoted evicted_silent evicted_stalled evicted_fin evicted_reset
        evicted_handshake evicted_removed evicted_elsewhere";
    for (number, name) in released.split_whitespace().enumerate() {
        assert_eq!(Reason::ALL[number].name(), name);
    }
    let released = "uplink uplink_direct downlink downlink_direct held merged echo error_indication ignored
        malformed unknown_message unknown_extension unknown_teid not_ipv4 spoofed no_bearer
        policed rewrite_failed";
    for (number, name) in released.split_whitespace().enumerate() {
        assert_eq!(crate::tunnel::Fate::ALL[number].name(), name);
    }
}
