use holdline_node::table;
use holdline_node::text::{TextError, decode, read};
use proptest::prelude::*;

#[test]
fn every_encoding_and_line_ending_reads_the_same() {
    let plain = "# größe 𝄞\nkey = 1\n";
    for ending in ["\n", "\r\n", "\r"] {
        for mark in ["", "\u{feff}"] {
            let saved = format!("{mark}{}", plain.replace('\n', ending));
            let utf16 = |bytes: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(bytes).collect();
            for bytes in [saved.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert_eq!(decode(&bytes).unwrap(), plain, "{bytes:?}");
            }
        }
    }
}

#[test]
fn other_bytes_are_refused_with_their_line() {
    for bytes in [&b"a\n# gr\xf6\xdfe"[..], b"\xff\xfea\0\n\0b", b"\xff\xfe\n\0\0\xd8", b"ab\n\0"] {
        assert!(matches!(decode(bytes), Err(TextError::Encoding { line: 2 })), "{bytes:?}");
    }
}

#[test]
fn an_endless_file_is_refused() {
    assert!(matches!(read("/dev/zero".as_ref(), 100), Err(TextError::TooLarge(100))));
}

#[test]
fn table_cells_align_and_cannot_break_a_row() {
    let text = table::render(&["A", "B"], [vec!["größe", "1"], vec!["x\ny", "2", "3"]]);
    assert_eq!(text, "A      B\ngröße  1\nx\\ny   2  3\n");
}

proptest! {
    #[test]
    fn decoded_text_has_no_carriage_return_or_nul(bytes in prop::collection::vec(any::<u8>(), 0..12)) {
        prop_assert!(!decode(&bytes).unwrap_or_default().contains(['\r', '\0']));
    }
}
