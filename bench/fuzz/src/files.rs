//! Files that users write.

use holdline_node::{ConfigFile, text};

const TEMPLATE: &str = include_str!("../../../userspace/cli/src/template.toml");
const PAGES: [&str; 4] = [
    include_str!("../../../docs/echo.md"),
    include_str!("../../../docs/reroute.md"),
    include_str!("../../../docs/rft-e2.md"),
    include_str!("../../../docs/sandstone.md"),
];

/// Encodings, and the table of every role.
pub fn config(input: &[u8]) {
    let Ok(text) = text::decode(input) else { return };
    assert!(!text.contains('\r'));
    let tables =
        |file: ConfigFile| holdline_cli::roles::roles().iter().try_for_each(|role| role.check_in(&file));
    if let Err(error) = ConfigFile::from_text("/nonexistent/h.toml", &text).and_then(tables) {
        assert!(error.to_string().starts_with("/nonexistent/h.toml"));
    }
}

fn utf16(text: &str) -> Vec<u8> {
    "\u{feff}".encode_utf16().chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect()
}

pub fn config_seeds() -> Vec<Vec<u8>> {
    let blocks = PAGES
        .iter()
        .flat_map(|page| page.split("```toml\n").skip(1))
        .filter_map(|rest| rest.split("```").next());
    let all = TEMPLATE
        .replace("\n#", "\n")
        .lines()
        .filter(|line| !line.starts_with('#'))
        .collect::<Vec<_>>()
        .join("\n");
    blocks.map(Vec::from).chain([utf16("[metrics]\r\nlisten = '[::1]:1'\r\n"), all.into()]).collect()
}

pub fn sheet_seeds() -> Vec<Vec<u8>> {
    let key = "465b5ce8b199b49faa5f0a2ee238a6bc";
    let sheet = format!(
        "IMSI,K,OPc,MSISDN,name,APN,SQN,AMF,IMPI,IMPU\n001010000000001,{key},{key},+4912345,'=a,internet ims:5,20,8000,a@b,sip:a@b\n1.01E+12,,\n"
    );
    vec![
        format!("Subscribers;;\r\n{}", sheet.replace(',', ";")).into(),
        utf16(&sheet.replace(',', "\t")),
        sheet.into(),
    ]
}

pub fn store_seeds() -> Vec<Vec<u8>> {
    let commands = b"*2\r\n$3\r\nGET\r\n$1\r\nk\r\nSET 'a b' \"\\x41\\n\"\r\n";
    vec![
        commands.into(),
        b"u[^a-c]\\*?*r user".into(),
        // Two envelopes: a ping, and a table with no member.
        vec![0, 0, 0, 5, 8, 8, 1, 0, 0, 0, 0, 0, 7, 8, 8, 2, 0, 3, 0, 1],
        // As long as a stamp, and also a key of each table.
        vec![0; 13],
        [&b"holdline-sandstone-backup 1\n\0\0\0\0\x01\0\0\0\x02kvv\xff"[..], &[0; 32]].concat(),
    ]
}
