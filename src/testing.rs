//! Helpers for the unit tests.

use proptest::test_runner::{Config, RngSeed};

use crate::wire::Name;

pub fn name(text: &str) -> Name {
    text.parse().unwrap()
}

/// The same cases on every run.
pub fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(8945), failure_persistence: None, ..Config::default() }
}
