//! Detects an upstream address that leads back to the proxy, directly or not.
//!
//! Each request would go round such a loop until a limit stopped it. So the proxy's probes carry a
//! random mark, and while they come back the proxy forwards nothing.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::util::random;
use crate::util::sync::lock;
use crate::wire::Message;

/// The code of an EDNS option for local use (RFC 6891 section 9), and the option's length.
const OPTION: [u8; 4] = [0xfd, 0xf1, 0, 8];

type Mark = [u8; 8];

/// Marks the proxy's probes, and recognizes one that arrives as a request.
#[derive(Default)]
pub struct LoopDetector {
    /// The mark of each probe that is under way, and whether it has arrived as a request.
    probes: Mutex<foldhash::HashMap<Mark, bool>>,
    /// Set if the last probe of the server in use came back.
    loops: AtomicBool,
}

impl LoopDetector {
    pub fn begin_probe(&self) -> MarkedProbe<'_> {
        let mark = random::bytes();
        lock(&self.probes).insert(mark, false);
        MarkedProbe { detector: self, mark }
    }

    pub fn set_looping(&self, loops: bool) {
        self.loops.store(loops, Ordering::Relaxed);
    }

    /// Whether `request` is one of the proxy's probes, or the last probe has found a loop.
    pub(super) fn is_looping(&self, request: &Message<'_>) -> bool {
        let mark = request.opt.and_then(|opt| opt.rdata().rest().strip_prefix(&OPTION));
        let is_probe = mark.is_some_and(|mark| {
            lock(&self.probes).get_mut(mark).map(|has_returned| *has_returned = true).is_some()
        });
        is_probe || self.loops.load(Ordering::Relaxed)
    }
}

/// A probe that the detector looks out for until this is dropped.
pub struct MarkedProbe<'a> {
    detector: &'a LoopDetector,
    mark: Mark,
}

impl MarkedProbe<'_> {
    /// The EDNS option that the probe must carry.
    pub fn option(&self) -> Vec<u8> {
        [&OPTION[..], &self.mark].concat()
    }

    pub fn has_returned(&self) -> bool {
        lock(&self.detector.probes)[&self.mark]
    }
}

impl Drop for MarkedProbe<'_> {
    fn drop(&mut self) {
        lock(&self.detector.probes).remove(&self.mark);
    }
}
