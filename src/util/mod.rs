//! Small tools that know nothing of DNS requests: digests, files, random numbers, rates, fair shares, text and time.

pub mod digest;
pub mod files;
pub mod prefetch;
pub mod random;
pub mod rate;
pub mod share;
pub mod sync;
pub mod text;
pub mod time;

/// The result of steps whose errors are of several types, and are only ever shown.
pub type Fallible<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;
