//! `holdline-router-sim SEED` traces one seed; `holdline-router-sim FIRST END` runs a range.

use std::process::ExitCode;

fn main() -> ExitCode {
    let numbers: Result<Vec<u64>, _> = std::env::args().skip(1).map(|word| word.parse()).collect();
    let outcome = match numbers.as_deref() {
        Ok(&[seed]) => holdline_router_sim::run(seed, true),
        Ok(&[first, end]) => holdline_router_sim::run_all(first..end),
        _ => {
            eprintln!("usage: holdline-router-sim SEED | FIRST END");
            return ExitCode::from(2);
        }
    };
    match outcome {
        Ok(tally) => {
            println!("{tally}");
            ExitCode::SUCCESS
        }
        Err(failure) => {
            eprintln!("{failure}");
            ExitCode::FAILURE
        }
    }
}
