//! A sidecar that gives an unmodified DNS server modern transaction security.
//!
//! The interface is the `tsig-proxy` command, its settings, routes and metrics. The library
//! exports only the entry point.

// Each module imports only from those above it. Down to `proxy`, the time is passed in and nothing
// touches a socket or the runtime, but for the Kerberos library behind `key::gss`.

mod util;

mod wire;

mod named;

mod policy;

mod usage;

mod key;

mod tkey;

mod proxy;

mod metrics;

mod store;

mod config;

mod upstream;

mod egress;
#[cfg(target_os = "linux")]
mod intercept;

mod net;

mod admin;

mod cli;

#[cfg(any(test, fuzzing))]
mod testing;

pub use cli::main;
#[cfg(any(test, fuzzing))]
pub use testing::fuzz;
