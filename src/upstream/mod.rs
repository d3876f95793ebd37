//! The server behind the proxy: how it is told who the client is, whether it answers, and the proxy's own
//! questions to it. Start at [`health::ServerHealth`] or [`probe::Probe`].

pub mod client_address;
pub mod dns_client;
pub mod health;
pub mod paths;
pub mod probe;
pub mod tls;
