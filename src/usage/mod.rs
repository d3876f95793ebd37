//! What each key is used for, and the grants that would allow just that.
//!
//! Start at [`KeyUsage`]. Requests add to the [`PendingUsage`] in memory, which the store merges into
//! its records from time to time. Every set in a record is bounded, and grows more general when it
//! is full, so that it still covers all that was seen. [`suggest`] turns a record into grants.

mod addresses;
mod names;
mod pending;
mod record;
pub mod suggest;
mod types;
mod watch;

pub use self::addresses::address_text;
pub use self::pending::PendingUsage;
pub use self::record::{KeyUsage, KeyUse, UseKind};
pub use self::watch::WatchRecord;

/// Adds `item` to a list that has no spare room. There are very many lists, and most stay short.
fn push<T>(list: &mut Box<[T]>, item: T) {
    *list = std::mem::take(list).into_iter().chain([item]).collect();
}

/// A stored record leaves out such a value, which about halves its size.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
