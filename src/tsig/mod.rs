//! Transaction signatures (RFC 8945).
//!
//! A server gets a [`ReplySigner`] only from [`verify_request`], and a client gets a
//! [`ReplyVerifier`] only from [`sign_request`]. So no unverified MAC can enter a digest.

mod chain;
mod client;
mod record;
mod server;

pub use client::{ReplyError, ReplyVerifier, Verified, request_overhead, sign_request};
pub use record::Tsig;
pub use server::{Rejection, ReplySigner, RequestError, Window, verify_request};

/// The clock difference that we ask a peer to allow (RFC 8945 section 10).
pub const FUDGE: u16 = 300;
