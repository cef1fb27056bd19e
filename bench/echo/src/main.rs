//! Loads the LTE core with emulated phones, in a lab of its own. It needs root and a built `holdline`.

mod bare;
mod rate;
mod soak;

use std::io;
use std::process::ExitCode;

use clap::Parser;
use holdline_lab::Outcome;

/// Loads the LTE core with emulated phones
#[derive(Parser)]
enum Command {
    /// Measure S1AP messages a second
    Rate(rate::Options),
    /// Send service and release requests while real processes are killed on 1% of the messages
    Soak(soak::Options),
    /// Show how the core reads each S1AP PDU on standard input, one a line in hex
    Decode,
}

fn decode() -> Outcome {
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

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Rate(options) => rate::run(&options),
        Command::Soak(options) => soak::run(&options),
        Command::Decode => decode(),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("{}", holdline_node::describe(&*error));
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
