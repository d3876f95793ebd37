//! A sidecar that gives an unmodified DNS server modern transaction security.
//!
//! The interface is the `tsig-proxy` command, its settings, routes and metrics. The library
//! exports only the entry point.

// Each group imports only from those above it. Up to `proxy`, nothing touches a socket, the
// clock or the runtime.

mod digest;
mod files;
mod random;
mod text;
mod time;
mod wire;

mod gss;

mod key;

mod policy;
mod sig0;
mod tsig;

mod replay;
mod table;

mod tkey;

mod proxy;

mod config;
mod metrics;
mod store;

mod net;

mod admin;

mod daemon;

mod cli;

#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[cfg(test)]
mod testing;

pub use cli::main;
