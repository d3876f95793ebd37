//! Random choices. They repeat with the seed, as every other random number on the thread does.

use std::time::Duration;

use crate::util::random;

pub(super) fn below(bound: usize) -> usize {
    u32::from_le_bytes(random::bytes()) as usize % bound
}

pub(super) fn millis(bound: usize) -> Duration {
    Duration::from_millis(below(bound) as u64)
}

pub(super) fn pick<T: Clone>(items: &[T]) -> Option<T> {
    items.get(below(items.len().max(1))).cloned()
}
