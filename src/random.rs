//! Unpredictable numbers.

/// Fills `bytes` from the system's generator.
pub fn fill(bytes: &mut [u8]) {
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

    thread_local! {
        static POOL: RefCell<Vec<[u8; 2]>> = const { RefCell::new(Vec::new()) };
    }
    POOL.with_borrow_mut(|pool| {
        if pool.is_empty() {
            pool.extend_from_slice(bytes::<2048>().as_chunks().0);
        }
        u16::from_ne_bytes(pool.pop().unwrap_or_else(bytes))
    })
}
