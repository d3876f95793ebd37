//! Detects an upstream address that leads back to the proxy, directly or not.
//!
//! Each request would go round such a loop until a limit stopped it. So the proxy's probes carry a
//! random mark, and while they come back the proxy forwards nothing.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use crate::random;
use crate::wire::Message;

/// The code of an EDNS option for local use (RFC 6891 section 9), and the option's length.
const OPTION: [u8; 4] = [0xfd, 0xf1, 0, 8];

/// Marks the proxy's probes, and recognizes one that arrives as a request.
#[derive(Default)]
pub struct LoopDetector {
    /// The random value in the latest probe, or zero before the first.
    mark: AtomicU64,
    /// Set when the current probe has arrived as a request.
    probe_returned: AtomicBool,
    /// Set if the last finished probe came back.
    loops: AtomicBool,
}

impl LoopDetector {
    /// The EDNS option for the next probe.
    pub fn next_probe_option(&self) -> Vec<u8> {
        let mark = random::bytes();
        self.mark.store(u64::from_be_bytes(mark), Ordering::Relaxed);
        [&OPTION[..], &mark].concat()
    }

    /// Ends the current probe, and returns whether it came back to the proxy.
    pub fn finish_probe(&self) -> bool {
        let probe_returned = self.probe_returned.swap(false, Ordering::Relaxed);
        self.loops.store(probe_returned, Ordering::Relaxed);
        probe_returned
    }

    /// Whether `request` is the current probe, or the last probe has found a loop.
    pub(super) fn is_looping(&self, request: &Message<'_>) -> bool {
        let mark =
            request.opt.and_then(|opt| opt.rdata().rest().strip_prefix(&OPTION)?.try_into().ok());
        let is_probe = mark
            .map(u64::from_be_bytes)
            .is_some_and(|mark| mark != 0 && mark == self.mark.load(Ordering::Relaxed));
        if is_probe {
            self.probe_returned.store(true, Ordering::Relaxed);
        }
        is_probe || self.loops.load(Ordering::Relaxed)
    }
}
