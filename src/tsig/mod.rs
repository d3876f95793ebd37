//! Transaction signatures (RFC 8945).
//!
//! Only [`verify_request`] puts a request's MAC in a [`ReplySigner`], and only [`sign_request`]
//! makes a [`ReplyVerifier`]. So no unverified MAC can enter a digest.

mod chain;
mod client;
mod record;
mod server;

pub use client::{ReplyError, ReplyVerification, ReplyVerifier, request_overhead, sign_request};
pub use record::Tsig;
pub use server::{Rejection, ReplySigner, RequestError, TimeWindow, verify_request};

/// The clock difference that we ask a peer to allow (RFC 8945 section 10).
pub const FUDGE: u16 = 300;
