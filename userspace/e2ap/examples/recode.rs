//! Reads E2AP PDUs from standard input, one a line in hex, and checks that each encodes back to the same bytes.
//!
//! ```sh
//! tshark -r e2.pcap --disable-protocol e2ap -Y 'sctp.port == 36421' -T fields -e data.data |
//!     cargo run -p holdline-e2ap --example recode
//! ```

use std::error::Error;

use holdline_e2ap::{Message, kpm};

fn main() -> Result<(), Box<dyn Error>> {
    let text = std::io::read_to_string(std::io::stdin())?;
    if text.trim().is_empty() {
        return Err("there is no PDU on standard input".into());
    }
    for word in text.split([',', '\n']).filter(|word| !word.is_empty()) {
        let byte = |pair| Ok::<_, Box<dyn Error>>(u8::from_str_radix(str::from_utf8(pair)?, 16)?);
        let bytes = word.trim().as_bytes().chunks(2).map(byte).collect::<Result<Vec<_>, _>>()?;
        let message = Message::decode(&bytes)?;
        if message.encode()? != bytes {
            return Err(format!("{word} does not encode back").into());
        }
        let shown = format!("{message:?}");
        println!("{} of {} bytes encodes back", shown.split('(').next().unwrap_or_default(), bytes.len());
        if let Message::Indication(indication) = message {
            println!("  as KPM: {:?}", kpm::records(&indication.message));
        }
    }
    Ok(())
}
