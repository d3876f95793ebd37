//! A short-lived key as its holder sees it, with the times at which to act. Start at [`Lease::new`].

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::time::Instant;

use crate::key::Key;
use crate::tkey::resolver::NegotiatedKey;
use crate::util::time::Timestamp;

/// A key that a server has just given out.
pub struct Lease {
    pub key: Arc<Key>,
    /// The key's end on the server's clock.
    pub expiration: Timestamp,
    /// How long the key had left when it arrived. The server may have given less than was asked for.
    pub life: Duration,
    arrived: Instant,
    arrived_by_wall_clock: SystemTime,
}

impl Lease {
    pub fn new(NegotiatedKey { key, inception, expiration }: NegotiatedKey) -> Self {
        Self {
            key,
            expiration,
            life: life(inception, expiration, Timestamp::now()),
            arrived: Instant::now(),
            arrived_by_wall_clock: SystemTime::now(),
        }
    }

    /// The time until the key is as old as `age`. The wall clock can be set back, and the other one stands still
    /// while the host sleeps, so the one that has moved further counts.
    pub fn time_until(&self, age: Duration) -> Duration {
        let by_wall_clock = self.arrived_by_wall_clock.elapsed().unwrap_or_default();
        age.saturating_sub(self.arrived.elapsed().max(by_wall_clock))
    }
}

/// The key's times are on the server's clock, so their difference holds whatever ours says. Our clock can only
/// shorten that, as it must for a key whose inception is long past.
fn life(inception: Timestamp, expiration: Timestamp, now: Timestamp) -> Duration {
    /// No server has reason to give more, and the bound keeps sums of times from overflowing.
    const MAX_SECONDS: u64 = 366 * 24 * 3600;

    let start = if now < expiration { inception.max(now) } else { inception };
    Duration::from_secs(expiration.0.saturating_sub(start.0).clamp(1, MAX_SECONDS))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_clock_never_lengthens_a_life() {
        let life_at = |now| life(Timestamp(1000), Timestamp(1060), Timestamp(now)).as_secs();
        assert_eq!([900, 1000, 1045, 1200].map(life_at), [60, 60, 15, 60]);
    }
}
