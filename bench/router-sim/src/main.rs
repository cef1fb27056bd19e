//! `holdline-router-sim SEED` traces one seed; `holdline-router-sim FIRST END` runs a range. A first word names the kind
//! of replicas, which is otherwise the seed's own.

use std::process::ExitCode;

use holdline_router_sim::{Replicas, Tally, run_with};

const USAGE: &str = "usage: holdline-router-sim [uncompared|equal|mixed|differing] SEED | FIRST END";

fn main() -> ExitCode {
    let words: Vec<_> = std::env::args().skip(1).collect();
    let kind = match words.first().map(String::as_str) {
        Some("uncompared") => Some(Replicas::Uncompared),
        Some("equal") => Some(Replicas::Equal),
        Some("mixed") => Some(Replicas::Mixed),
        Some("differing") => Some(Replicas::Differing),
        _ => None,
    };
    let run = |seed, trace| run_with(seed, kind.unwrap_or(Replicas::of(seed)), trace);
    let numbers: Result<Vec<u64>, _> =
        words.iter().skip(kind.iter().len()).map(|word| word.parse()).collect();
    let outcome = match numbers.as_deref() {
        Ok(&[seed]) => run(seed, true),
        Ok(&[first, end]) => (first..end).try_fold(Tally::default(), |sum, seed| Ok(sum + run(seed, false)?)),
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    match outcome {
        Ok(tally) => {
            println!("{tally}");
            ExitCode::SUCCESS
        }
        Err(failure) if kind.is_some() => {
            eprintln!(
                "seed {}: {}\n  replay: cargo run -p holdline-router-sim -- {} {0}",
                failure.seed, failure.what, words[0]
            );
            ExitCode::FAILURE
        }
        Err(failure) => {
            eprintln!("{failure}");
            ExitCode::FAILURE
        }
    }
}
