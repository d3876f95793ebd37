//! Unpredictable numbers.

/// Fills `bytes` from the system's generator.
pub fn fill(bytes: &mut [u8]) {
    #[cfg(test)]
    if Seeded::fill(bytes) {
        return;
    }
    // AWS-LC aborts the process rather than report a failure here.
    aws_lc_rs::rand::fill(bytes).expect("the random generator is infallible");
}

pub fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill(&mut bytes);
    bytes
}

/// Returns a random message ID. IDs are drawn in bulk, since one call to the generator costs more
/// than a MAC.
pub fn id() -> u16 {
    use std::cell::RefCell;

    #[cfg(test)]
    if SEEDED.get().is_some() {
        return u16::from_le_bytes(bytes());
    }
    thread_local! { static POOL: RefCell<Vec<[u8; 2]>> = const { RefCell::new(Vec::new()) } }
    POOL.with_borrow_mut(|pool| {
        if pool.is_empty() {
            pool.extend_from_slice(bytes::<2048>().as_chunks().0);
        }
        u16::from_ne_bytes(pool.pop().unwrap_or_else(bytes))
    })
}

#[cfg(test)]
thread_local! {
    static SEEDED: std::cell::Cell<Option<u64>> = const { std::cell::Cell::new(None) };
}

/// Makes this thread's numbers follow from a seed, until it is dropped. Only tests have it.
#[cfg(test)]
pub struct Seeded;

#[cfg(test)]
impl Seeded {
    pub fn new(seed: u64) -> Self {
        SEEDED.set(Some(seed << 32));
        Self
    }

    /// Uses the SplitMix64 generator. Returns false if the thread has no seed.
    fn fill(bytes: &mut [u8]) -> bool {
        bytes.chunks_mut(8).all(|chunk| {
            let Some(counter) = SEEDED.get() else { return false };
            SEEDED.set(Some(counter + 1));
            let mut mixed = counter.wrapping_mul(0x9e37_79b9_7f4a_7c15);
            mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
            chunk.copy_from_slice(&(mixed ^ (mixed >> 31)).to_le_bytes()[..chunk.len()]);
            true
        })
    }
}

#[cfg(test)]
impl Drop for Seeded {
    fn drop(&mut self) {
        SEEDED.set(None);
    }
}
