//! Changes to the host's nftables.

use std::io::{self, Write};
use std::process::{Command, Stdio};

/// Has `nft` make every change in `rules`, or none. The error has its words.
pub fn apply(rules: &str) -> io::Result<()> {
    let mut nft =
        Command::new("nft").args(["-f", "-"]).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let written = nft.stdin.take().map_or(Ok(()), |mut stdin| stdin.write_all(rules.as_bytes()));
    let output = nft.wait_with_output()?;
    if output.status.success() {
        written
    } else {
        Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim()))
    }
}
