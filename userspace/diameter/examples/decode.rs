//! Decodes the Diameter messages of any capture, given as hexadecimal lines on standard input:
//!
//! ```sh
//! tshark -r FILE -Y diameter -T json -x --no-duplicate-keys |
//!     jq -r '.[]._source.layers.diameter_raw | .. | strings' |
//!     cargo run -p holdline-diameter --example decode
//! ```
//!
//! It prints one line for each message, and fails if any does not decode or there is none.

use std::error::Error;
use std::io::stdin;

use bytes::Bytes;
use holdline_diameter::dictionary::{AUTHENTICATION_INFO, FAILED_AVP, SUBSCRIPTION_DATA};
use holdline_diameter::{Avps, Fault, Identity, Kind, Message, cx, s6a};

/// Checks each known AVP against its format, in groups too.
fn check_formats(avps: &Avps) -> Result<(), Fault> {
    for avp in &avps.0 {
        match avp.definition().filter(|definition| *definition != FAILED_AVP).map(|known| known.kind) {
            Some(Kind::U32) => drop(avp.u32()?),
            Some(Kind::Text) => drop(avp.text()?),
            Some(Kind::Group) => check_formats(&avp.group()?)?,
            Some(Kind::Fixed(length)) if length != avp.data.len() => {
                return Err(avp.invalid("has the wrong length"));
            }
            _ => {}
        }
    }
    Ok(())
}

fn describe(frame: Bytes) -> Result<String, Fault> {
    let message = Message::decode(frame)?;
    check_formats(&message.avps)?;
    let has = |definition| message.avps.all(definition).next().is_some();
    let detail = match (message.header.request, message.header.application) {
        (true, s6a::APPLICATION) => format!("{:?}", s6a::Request::parse(&message)?),
        (true, cx::APPLICATION) => format!("{:?}", cx::Request::parse(&message)?),
        (true, _) => format!("request with {} AVPs", message.avps.0.len()),
        _ if has(AUTHENTICATION_INFO) => format!("{:?}", s6a::Vector::from_answer(&message)?),
        _ if has(SUBSCRIPTION_DATA) => format!("{:?}", s6a::Subscription::from_answer(&message)?),
        _ => message.outcome()?.to_string(),
    };
    Ok(format!("command {} from {}: {detail}", message.header.command, Identity::origin_of(&message)?.host))
}

fn main() -> Result<(), Box<dyn Error>> {
    let (mut decoded, mut failed) = (0, 0);
    for line in stdin().lines() {
        let mut payload = Bytes::from(hex::decode(line?.replace([':', ',', ' '], ""))?);
        while !payload.is_empty() {
            let length = Message::length(&payload).ok().flatten().unwrap_or(usize::MAX).min(payload.len());
            match describe(payload.split_to(length)) {
                Ok(description) => {
                    decoded += 1;
                    println!("{description}");
                }
                Err(fault) => {
                    failed += 1;
                    println!("FAILED: {fault}");
                }
            }
        }
    }
    println!("{decoded} decoded, {failed} failed");
    if failed > 0 || decoded == 0 { Err("the input did not decode".into()) } else { Ok(()) }
}
