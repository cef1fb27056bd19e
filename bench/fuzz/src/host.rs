//! What a process reads from others on its host, and from a config that does not load.

use std::path::Path;

use holdline_node::ConfigFile;
use holdline_shim_channel::{Kind, Record, read_variable};

pub fn check(input: &[u8]) {
    holdline_observe::fuzz(input);
    let text = String::from_utf8_lossy(input);
    if let Some(file) = ConfigFile::table_from_text(Path::new("/nonexistent/h.toml"), &text, "node") {
        assert!(file.table("node").is_some() && file.expect_only(&["node"]).is_ok());
    }
    assert!(read_variable(&text).is_none_or(|(_, ports)| ports.len() <= text.split(',').count()));
    if let (Some(listener), Some((local, peer))) = Record::new(Kind::Accept, 0, 0).with(input).arrival() {
        let again = format!("{listener} {local} {peer}");
        let record = Record::new(Kind::Accept, 0, 0).with(again.as_bytes());
        assert_eq!(record.arrival(), (Some(listener), Some((local, peer))));
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    vec![
        [5_u16, 1, 7, 0, 8, 3, 1, 0].into_iter().flat_map(u16::to_ne_bytes).collect(),
        "[gateway\n [node] # here\nname = 'a'\n[replica]\n= 1\n".into(),
        "5:80,443".into(),
        "3 192.0.2.1:80 [2001:db8::7]:5000".into(),
    ]
}
