//! The recorded layouts of steering's pinned types.

use super::pool::{Member, Pool, Protocol, Route, RouteKey, Spread};
use crate::LAYOUT_VERSION;
use crate::layout::{assert_layout, assert_numbering};

#[test]
fn pools_and_routes() {
    assert_eq!(LAYOUT_VERSION, 1);
    assert_layout!(Member, 32: id 0..8, address 8..28, peer 28..32);
    assert_layout!(Pool, 528:
        term 0..8, number 8..12, count 12..14, protocol 14..15, spread 15..16, members 16..528
    );
    assert_layout!(RouteKey, 24: pool 0..4, subject 4..24);
    assert_layout!(Route, 224: ids 0..64, addresses 64..224);
    assert_numbering!(Protocol: Datagram, Sctp);
    assert_numbering!(Spread: Hash, First);
}
