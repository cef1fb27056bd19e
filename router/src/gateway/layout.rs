//! The recorded layouts of the gateway's pinned types.

use super::comparison::Comparison;
use super::flow::{Agreed, Client, Member, Resent, Told};
use super::*;
use crate::LAYOUT_VERSION;
use crate::layout::{assert_layout, assert_numbering};

#[test]
fn settings_services_and_health() {
    assert_eq!(LAYOUT_VERSION, 1);
    assert_layout!(Link, 16: mac 0..8, ifindex 8..12, vlan 12..14, reserved 14..16);
    assert_layout!(Settings, 80:
        key 0..16, front 16..32, back 32..48, route_ifindex 48..52, mtu 52..56, heartbeat_ms 56..60,
        suspect_ms 60..64, evict_ms 64..68, stall_ms 68..72, max_lag_bytes 72..76, peer_limit 76..78,
        port 78..80
    );
    assert_layout!(Seat, 8: since 0..4, peer 4..6, duty 6..8);
    assert_layout!(Service, 72: seats 0..64, seating 64..68, output 68..69, compare 69..70, reserved 70..72);
    assert_layout!(Enrolment, 16: session 0..8, generation 8..12, peer 12..16);
    assert_numbering!(Duty: Vacant, Serving, Draining, Leaving);
    assert_numbering!(Output: Lead, Race);
    assert_numbering!(Compare: None, Bytes);
    assert_layout!(Clock, 16: word 0..8, resumed_at 8..16);
    assert_layout!(Peer, 80:
        mac 0..8, beat_at 8..16, seen_at 16..24, excused_until 24..32, beat_at_kernel_ms 32..40,
        number 40..48, generation 48..56, shunned 56..64, evictions 64..72, signs 72..80
    );
    assert_layout!(DifferenceKey, 44: service 0..20, client 20..40, peer 40..44);
    assert_layout!(Difference, 48:
        count 0..8, at_kernel_ms 8..16, equal_bytes 16..24, client 24..44, cause 44..45
    );
}

#[test]
fn flows() {
    assert_eq!(FLOW_LAYOUT_VERSION, 2);
    assert_layout!(Comparison, 48:
        witness 0..16, input_end 16..20, named_in 20..24, progress_at 24..28, lead 28..29, author 29..30,
        undigested 30..31, partial 31..32, tainted 32..33, open 33..34, is_on 34..35, is_vacant 35..36,
        is_seeking 36..37, wants_relief 37..38, wants_resend 38..39, is_unwitnessed 39..40, is_probed 40..41,
        is_gapless 41..42, holds_fin 42..43
    );
    assert_layout!(Member, 56:
        ack 0..4, edge 4..8, sent 8..12, stalled_ms 12..16, sack 16..44, verified 44..48, laps 48..49,
        left_for 49..50
    );
    assert_layout!(Client, 32:
        hop 0..8, ack 8..12, next 12..16, timestamp 16..20, heard_at 20..24, window 24..26, scale 26..27,
        finished 27..28, has_gap 28..29
    );
    assert_layout!(Told, 24:
        ack 0..4, edge 4..8, sent 8..12, timestamp 12..16, sack 16..20, syn 20..21, fin 21..22,
        congestion 22..23
    );
    assert_layout!(Agreed, 6: mss 0..2, timestamps 2..3, sack 3..4, ecn 4..5);
    assert_layout!(Resent, 12: seq 0..4, at 4..8, slot 8..9, by_route 9..10);
    assert_layout!(Flow, 664:
        owner 0..4, phase 4..5, members 5..6, lead 6..7, unsynced 7..8, owed 8..9, reported 9..10,
        answered_seats 10..11, finished 11..12, orphaned 12..13, starving 13..14, backlogged 14..15,
        holding 15..16, idling 16..17, overdue 17..18, yielding 18..19, congested 19..20, proven 20..21,
        asked 21..22, closing 22..23, is_doubted 23..24, queries 24..25, seating 28..32, term 32..36,
        isn 36..40, shown 40..44, slowest 44..48, best_ack 48..52, unseen_bytes 52..56, phase_at 56..60,
        finished_at 60..64, judged_heard_at 64..68, active_at 68..72, noticed_at 72..76, judged_at 76..80,
        forwarded_at 80..84, passed_window 84..86, agreed 86..92, client 96..128, told 128..152,
        resent 152..164, comparison 168..216, table 216..664
    );
    assert_numbering!(Phase: Blank, Handshake, Learning, Adopting, Established, Aborted);
}
