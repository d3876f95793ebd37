//! The server behind the proxy: which of its addresses is in use, whether it answers, and how it
//! learns who the client is. Start at [`monitor::run`].

pub mod client_address;
pub mod dns_client;
pub mod failover;
pub mod health;
pub mod http_client;
pub mod monitor;
pub mod paths;
pub mod probe;
pub mod server_names;
pub mod tls;
pub mod watched;
