//! Wall-clock time as DNS carries it.
//!
//! [`Timestamp`] is a full time, and [`Serial`] is the 32-bit form that wraps.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Seconds since the Unix epoch. TSIG carries 48 bits of it.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// The expiration time of something that does not expire.
    pub const NEVER: Self = Self(u64::MAX);

    /// Reads the system clock. Protocol code never calls this: it is handed the time.
    pub fn now() -> Self {
        let elapsed = SystemTime::now().duration_since(UNIX_EPOCH);
        Self(elapsed.map_or(0, |elapsed| elapsed.as_secs()))
    }

    pub fn from_be_bytes([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self(u64::from_be_bytes([0, 0, a, b, c, d, e, f]))
    }

    pub fn to_be_bytes(self) -> [u8; 6] {
        let [_, _, low @ ..] = self.0.to_be_bytes();
        low
    }

    /// The low 32 bits of the time, which is what TKEY and SIG records carry.
    pub fn serial(self) -> Serial {
        Serial(self.0 as u32)
    }

    /// How far the clock that read `self` is from one that reads `ours`.
    pub fn skew(self, ours: Self) -> Skew {
        Skew(self.0.wrapping_sub(ours.0).cast_signed())
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_secs()))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(span.as_secs()))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        /// RFC 3339 ends with the year 9999; 48 bits go further.
        const LAST: u64 = 253_402_300_799;
        let time = UNIX_EPOCH + Duration::from_secs(self.0.min(LAST));
        humantime::format_rfc3339_seconds(time).fmt(f)
    }
}

/// The seconds by which another clock is ahead of the proxy's. It is negative for a clock that is
/// behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Skew(pub i64);

impl Skew {
    /// Whether the clocks differ by more than `seconds`, in either direction.
    pub fn exceeds(self, seconds: u16) -> bool {
        self.0.unsigned_abs() > seconds.into()
    }
}

impl fmt::Display for Skew {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let direction = if self.0 < 0 { "behind" } else { "ahead" };
        write!(f, "{} s {direction}", self.0.unsigned_abs())
    }
}

/// A 32-bit number that wraps (RFC 1982).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Serial(pub u32);

impl Serial {
    pub fn is_after(self, other: Self) -> bool {
        self.0.wrapping_sub(other.0).cast_signed() > 0
    }

    /// The time with these low bits that is nearest to `now`.
    pub fn near(self, now: Timestamp) -> Timestamp {
        let ahead = self.0.wrapping_sub(now.serial().0).cast_signed();
        Timestamp(now.0.saturating_add_signed(ahead.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skew_reads_as_a_person_would_say_it() {
        assert_eq!(Timestamp(588).skew(Timestamp(1000)).to_string(), "412 s behind");
        assert_eq!(Timestamp(1003).skew(Timestamp(1000)).to_string(), "3 s ahead");
    }

    #[test]
    fn all_48_bits_survive_and_print() {
        let last = Timestamp::from_be_bytes([0xff; 6]);
        assert_eq!(last.to_be_bytes(), [0xff; 6]);
        assert_eq!(last.to_string(), "9999-12-31T23:59:59Z");
    }

    #[test]
    fn serials_wrap() {
        assert!(Serial(1).is_after(Serial(u32::MAX)));
        assert!(!Serial(u32::MAX).is_after(Serial(1)));
        assert!(!Serial(7).is_after(Serial(7)));
    }
}
