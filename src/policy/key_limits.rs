//! The limits that grants put on the keys that are negotiated or exchanged under them.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyLimits {
    pub max_lifetime: Option<Duration>,
    /// Whether such a key can negotiate another.
    pub is_renewable: bool,
}

impl Default for KeyLimits {
    fn default() -> Self {
        Self::NONE
    }
}

impl KeyLimits {
    pub const NONE: Self = Self { max_lifetime: None, is_renewable: true };

    /// The strictest of the limits of several grants. A key has the rights of them all, so it must keep to each.
    pub fn strictest(limits: impl IntoIterator<Item = Self>) -> Self {
        limits.into_iter().fold(Self::NONE, |all, one| Self {
            max_lifetime: all.max_lifetime.into_iter().chain(one.max_lifetime).min(),
            is_renewable: all.is_renewable && one.is_renewable,
        })
    }

    /// The longest that a key may last, where the settings allow `configured`.
    pub fn lifetime_within(self, configured: Duration) -> Duration {
        self.max_lifetime.map_or(configured, |own| own.min(configured))
    }
}
