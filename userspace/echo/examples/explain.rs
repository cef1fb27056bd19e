//! Shows how the core reads each S1AP PDU on standard input, one a line in hex.

use std::io;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut refused = 0;
    for line in io::stdin().lines() {
        let line = line?;
        let octet = |pair: &[u8]| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
        let pdu: Option<Vec<_>> = line.trim().as_bytes().chunks(2).map(octet).collect();
        match holdline_echo::explain(&pdu.ok_or_else(|| format!("{line:?} is not hex"))?) {
            Ok(meaning) => println!("{meaning}"),
            Err(reason) => {
                refused += 1;
                println!("REFUSED {reason}");
            }
        }
    }
    if refused == 0 { Ok(()) } else { Err(format!("{refused} messages were refused").into()) }
}
