//! A client, the proxy, a server, the store and a clock, joined in memory for tests.
//!
//! There are no sockets or threads, and time passes only when a test says so. The client and the
//! server share no code with `wire` and `tsig`, so each side checks the other.
//!
//! Start at [`driver::Harness`]. The tests are in `tests`, with one file for each topic.

mod client;
mod clock;
mod driver;
mod packet;
mod replica;
mod server;
mod sig0;
mod store;
mod tkey;
mod tsig;

mod tests;
