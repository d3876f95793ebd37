//! Code for tests only: the harness, the fuzz targets, and a few helpers.

pub mod fuzz;
#[cfg(test)]
mod harness;

#[cfg(test)]
pub fn name(text: &str) -> crate::wire::Name {
    text.parse().unwrap()
}

/// The same cases on every run.
#[cfg(test)]
pub fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};

    Config { rng_seed: RngSeed::Fixed(8945), failure_persistence: None, ..Config::default() }
}
