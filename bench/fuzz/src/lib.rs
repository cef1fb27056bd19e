//! Every parser of the project, as a function that panics when it finds a fault. `scripts/fuzz` links this library
//! with libFuzzer, and its test feeds each function damaged seeds.

mod files;
mod frames;
mod host;
mod messages;
mod requests;
mod routes;
mod sctp;
mod sealed;

/// The name of a target, its check, and the inputs to start from.
pub type Target = (&'static str, fn(&[u8]), fn() -> Vec<Vec<u8>>);

/// A target with several parsers gives every input to each.
pub const TARGETS: [Target; 15] = [
    ("config", files::config, files::config_seeds),
    ("sheet", holdline_hss::fuzz, files::sheet_seeds),
    ("store", holdline_sandstone::fuzz, files::store_seeds),
    ("frames", frames::check, frames::seeds),
    ("sctp", sctp::check, sctp::seeds),
    ("diameter", messages::diameter, messages::diameter_seeds),
    ("s1ap", holdline_echo::fuzz::s1ap, holdline_echo::fuzz::s1ap_seeds),
    ("gtp", holdline_echo::fuzz::gtp, holdline_echo::fuzz::gtp_seeds),
    ("e2ap", messages::e2ap, messages::e2ap_seeds),
    ("rmr", messages::rmr, messages::rmr_seeds),
    ("routes", routes::check, routes::seeds),
    ("requests", requests::check, requests::seeds),
    ("xapp", holdline_rft::fuzz::check, holdline_rft::fuzz::seeds),
    ("sealed", sealed::check, sealed::seeds),
    ("host", host::check, host::seeds),
];

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

    /// The same cases each time, since finding new ones is the fuzzer's job.
    #[test]
    fn every_parser_takes_its_damaged_seeds() {
        for (name, check, seeds) in super::TARGETS {
            let config = Config { cases: 1000, failure_persistence: None, ..Config::default() };
            let cases = (select(seeds()), vec((any::<Index>(), 0..3usize, vec(any::<u8>(), 0..3)), 0..4));
            let outcome = TestRunner::new_with_rng(
                config,
                TestRng::deterministic_rng(RngAlgorithm::default()),
            )
            .run(&cases, |(mut input, edits)| {
                for (at, cut, new) in edits {
                    let at = at.index(input.len() + 1);
                    input.splice(at..input.len().min(at + cut), new);
                }
                check(&input);
                Ok(())
            });
            assert!(outcome.is_ok(), "{name}: {outcome:?}");
        }
    }
}
