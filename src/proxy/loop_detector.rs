//! Noticing an upstream address that leads back to us, by whatever way.
//!
//! Each request would go round until a bound stopped it. So our probes carry a mark, and while
//! they come back we forward nothing.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use crate::random;
use crate::wire::Message;

/// An EDNS option for local use (RFC 6891 section 9), and its length.
const OPTION: [u8; 4] = [0xfd, 0xf1, 0, 8];

#[derive(Default)]
pub struct LoopDetector {
    mark: AtomicU64,
    heard: AtomicBool,
    loops: AtomicBool,
}

impl LoopDetector {
    /// The EDNS option for the next probe.
    pub fn next_probe_option(&self) -> Vec<u8> {
        let mark = random::bytes();
        self.mark.store(u64::from_be_bytes(mark), Ordering::Relaxed);
        [&OPTION[..], &mark].concat()
    }

    /// Whether that probe came back, once it has ended.
    pub fn finish_probe(&self) -> bool {
        let heard = self.heard.swap(false, Ordering::Relaxed);
        self.loops.store(heard, Ordering::Relaxed);
        heard
    }

    pub(super) fn is_looping(&self, request: &Message<'_>) -> bool {
        let mark =
            request.opt.and_then(|opt| opt.rdata().rest().strip_prefix(&OPTION)?.try_into().ok());
        let is_probe = mark
            .map(u64::from_be_bytes)
            .is_some_and(|mark| mark != 0 && mark == self.mark.load(Ordering::Relaxed));
        if is_probe {
            self.heard.store(true, Ordering::Relaxed);
        }
        is_probe || self.loops.load(Ordering::Relaxed)
    }
}
