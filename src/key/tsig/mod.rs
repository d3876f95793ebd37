//! Transaction signatures (RFC 8945).
//!
//! Only [`verify_request`] puts a request's MAC in a [`ReplySigner`], and only [`sign_request`]
//! makes a [`ReplyVerifier`]. So no unverified MAC can enter a digest.
//!
//! Start at [`verify_request`] for the server's role, and at [`sign_request`] for the client's.

mod chain;
mod client;
mod record;
mod server;

pub use client::{ReplyError, ReplyVerification, ReplyVerifier, request_overhead, sign_request};
pub use record::Tsig;
pub use server::{Rejection, ReplySigner, RequestError, TimeWindow, verify_request};

/// The clock difference, in seconds, that the proxy asks a peer to allow (RFC 8945 section 10).
pub const FUDGE: u16 = 300;
