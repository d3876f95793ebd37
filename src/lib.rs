//! A sidecar that gives an unmodified DNS server modern transaction security.
//!
//! The interface is the `tsig-proxy` command, its settings, routes and metrics. The library
//! exports only the entry point.

// Each group imports only from those above it. Down to `proxy`, the time is passed in and nothing
// touches a socket or the runtime, but for the Kerberos library behind `gss`.

mod digest;
mod files;
mod prefetch;
mod random;
mod sync;
mod time;

mod gss;
mod rate;
mod share;
mod text;
mod wire;

mod named;

mod key;

mod policy;
mod sig0;
mod tsig;

mod replay;
mod table;

mod tkey;

mod proxy;

mod metrics;

mod store;

mod config;

mod client_address;
mod gate;
mod health;
mod paths;
mod tls;

#[cfg(target_os = "linux")]
mod kernel;

mod dns_client;
#[cfg(target_os = "linux")]
mod intercept;

mod kx;
mod probe;

mod negotiation;

mod egress;

mod deferred;

mod service;

mod net;

mod admin;

mod daemon;

mod cli;

#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[cfg(test)]
mod harness;
#[cfg(test)]
mod testing;

pub use cli::main;
