//! The recorded layouts of a replica's pinned types.

use super::connection::{Client, Offer, Stack};
use super::pending::Pending;
use super::{Connection, Phase, Settings, Transcript};
use crate::LAYOUT_VERSION;
use crate::layout::{assert_layout, assert_numbering};

#[test]
fn settings_and_connections() {
    assert_eq!(LAYOUT_VERSION, 1);
    assert_layout!(Settings, 24: key 0..16, copied_seq_offset 16..20, rcv_nxt_offset 20..24);
    assert_layout!(Offer, 16:
        isn 0..4, timestamp 4..8, view 8..10, mss 10..12, scale 12..13, pending 13..14
    );
    assert_layout!(Client, 28:
        isn 0..4, ack 4..8, next 8..12, timestamp 12..16, heard_at 16..20, window 20..22, mss 22..24,
        scale 24..25, finished 25..26
    );
    assert_layout!(Stack, 44:
        seq_offset 0..4, ts_offset 4..8, sent 8..12, ack 12..16, edge 16..20, given 20..24,
        timestamp 24..28, timestamp_at 28..32, echo 32..36, send_shift 36..37, receive_shift 37..38,
        timestamps 38..39, sack 39..40, confirmed 40..41, finished 41..42, congested 42..43,
        server_gone 43..44
    );
    assert_layout!(Connection, 120:
        owner 0..4, term 4..8, isn 8..12, horizon 12..16, active_at 16..20, view 20..22, phase 22..23,
        closing 23..24, peeking 24..25, holds_fin 25..26, offer 28..44, client 44..72, stack 72..116
    );
    assert_numbering!(Phase: Blank, Answered, Open, Dropped);
}

#[test]
fn transcripts() {
    assert_eq!(LAYOUT_VERSION, 1);
    assert_layout!(Pending, 392: digests 0..256, positions 256..384, taken 384..388, added 388..392);
    assert_layout!(Transcript, 480:
        owner 0..4, isn 4..8, own 8..24, base 24..40, latest 40..56, own_bytes 56..64, verified 64..68,
        term 68..72, withheld_end 72..76, withheld_limit 76..80, gateway 80..82, lead 82..83, author 83..84,
        claims 84..85, is_started 85..86, is_ignored 86..87, withheld 87..88, pending 88..480
    );
}
