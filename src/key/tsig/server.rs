//! The server's role in TSIG: verifying a request and signing its replies.
//!
//! Start at [`verify_request`].

use std::sync::Arc;

use super::FUDGE;
use super::chain::MacChain;
use super::record::{Tsig, TsigNames, TsigVariables};
use crate::key::{Algorithm, Key, KeyMaterial, RemovalReason};
use crate::util::time::{Skew, Timestamp};
use crate::wire::{Frames, Message, MessageBuilder, Name, Rcode};

/// Verifies a request by the checks of RFC 8945 section 5.2, in the RFC's order. Returns the signer
/// for the request's replies.
pub fn verify_request(
    message: &Message<'_>,
    tsig: &Tsig<'_>,
    key: Arc<Key>,
    window: TimeWindow,
    now: Timestamp,
) -> Result<ReplySigner, Box<Rejection>> {
    let len = tsig.mac.len();
    let accepted = key.material.mac_lengths();
    let min = *accepted.start();

    // The key must have the algorithm that the client used (section 5.2.1).
    if !key.material.accepts_algorithm_name(&tsig.names.algorithm) {
        let algorithm = key.material.to_string();
        let used = tsig.names.algorithm.clone();
        return Err(Rejection::unsigned(tsig, RequestError::WrongAlgorithm { algorithm, used }));
    }

    // The MAC must have a length that the algorithm allows (section 5.2.2.1).
    let (mac_len, mismatch) = match &key.material {
        KeyMaterial::Hmac(hmac) if !hmac.algorithm.hash.mac_lengths().contains(&len) => {
            let error = RequestError::MacSize { algorithm: hmac.algorithm, len };
            return Err(Rejection::unsigned(tsig, error));
        }
        KeyMaterial::Hmac(_) => (len.max(min), RequestError::WrongSecret),
        KeyMaterial::Gss(_) => (*accepted.end(), RequestError::WrongMic),
    };

    // The MAC must be right (section 5.2.2).
    let mut chain = MacChain::as_server(key, &tsig.names);
    if !chain.verify(&Frames::default(), message, tsig) {
        return Err(Rejection::unsigned(tsig, mismatch));
    }

    let TsigVariables { time, fudge, .. } = tsig.variables;
    let signer = ReplySigner { chain, mac_len, time: now, fudge };
    let error = match window.check(time, fudge, signer.key(), now) {
        // The time must be within the window (section 5.2.3).
        Err(error) => error,
        // The MAC must not be shorter than this key accepts (section 5.2.4).
        Ok(()) if len < min => RequestError::Truncated { len, min },
        Ok(()) => {
            signer.key().last_use.advance_to(time);
            return Ok(signer);
        }
    };
    Err(Box::new(Rejection { error, reply: ErrorReply::Signed { signer, client_time: time } }))
}

/// Which values of Time Signed are accepted.
#[derive(Clone, Copy, PartialEq)]
pub struct TimeWindow {
    /// The most seconds of fudge that a client gets. The fudge is also how long a captured request
    /// stays valid.
    pub max_fudge: u16,
    /// Whether to refuse a time that is earlier than the last one signed with the same key.
    pub monotonic: bool,
}

impl Default for TimeWindow {
    fn default() -> Self {
        Self { max_fudge: 600, monotonic: false }
    }
}

impl TimeWindow {
    fn check(
        self,
        time: Timestamp,
        fudge: u16,
        key: &Key,
        now: Timestamp,
    ) -> Result<(), RequestError> {
        let skew = time.skew(now);
        let allowed = fudge.min(self.max_fudge);
        if skew.exceeds(allowed) {
            return Err(RequestError::Clock { skew, allowed });
        }
        match key.last_use.get() {
            Some(last) if self.monotonic && time < last => {
                Err(RequestError::Earlier(last.0 - time.0))
            }
            _ => Ok(()),
        }
    }
}

/// Signs the replies to one verified request, in order.
#[derive(Clone)]
pub struct ReplySigner {
    chain: MacChain,
    /// The length of each reply's MAC. As in BIND, it follows the length of the request's MAC,
    /// since some clients accept no other length.
    mac_len: usize,
    time: Timestamp,
    fudge: u16,
}

impl ReplySigner {
    /// Makes the signer for the reply that completes a GSS context. The request was unsigned, so
    /// the reply's digest has no request MAC (RFC 3645 section 2.2).
    pub fn for_new_context(key: Arc<Key>, [name, algorithm]: [Name; 2], now: Timestamp) -> Self {
        let mac_len = *key.material.mac_lengths().end();
        let chain = MacChain::as_server(key, &TsigNames { key: name, algorithm });
        Self { chain, mac_len, time: now, fudge: FUDGE }
    }

    pub fn key(&self) -> &Arc<Key> {
        &self.chain.key
    }

    /// The most octets that [`Self::sign`] adds.
    pub fn overhead(&self) -> usize {
        self.chain.names().record_len(self.mac_len)
    }

    pub fn sign(&mut self, builder: &mut MessageBuilder<'_>, now: Timestamp) {
        // Times never decrease within a stream (section 5.3.1), even if the clock steps back.
        self.time = self.time.max(now);
        let variables = TsigVariables::new(self.time, self.fudge.max(FUDGE));
        self.chain.sign(builder, variables, self.mac_len);
    }
}

/// A request that failed, and the means to tell its sender (RFC 8945 section 5.3.2).
#[derive(Clone)]
pub struct Rejection {
    pub error: RequestError,
    reply: ErrorReply,
}

/// How the TSIG of an error reply is written. It is signed only if the request's MAC verified.
#[derive(Clone)]
enum ErrorReply {
    Unsigned(TsigNames),
    Signed { signer: ReplySigner, client_time: Timestamp },
}

impl Rejection {
    /// Makes a rejection whose reply has a TSIG with no MAC.
    pub fn unsigned(tsig: &Tsig<'_>, error: RequestError) -> Box<Self> {
        Box::new(Self { error, reply: ErrorReply::Unsigned(tsig.names.clone()) })
    }

    pub fn key_name(&self) -> &Name {
        match &self.reply {
            ErrorReply::Unsigned(names) => &names.key,
            ErrorReply::Signed { signer, .. } => &signer.key().name,
        }
    }

    /// Whether the request is signed with a GSS context that the proxy does not hold.
    pub fn is_for_unknown_gss_context(&self) -> bool {
        matches!(&self.reply, ErrorReply::Unsigned(names) if KeyMaterial::is_gss_name(&names.algorithm))
    }

    /// Appends the TSIG that reports the error.
    pub fn append(&mut self, builder: &mut MessageBuilder<'_>, now: Timestamp) {
        let clock = now.to_be_bytes();
        let mut variables =
            TsigVariables { error: self.error.code(), ..TsigVariables::new(now, FUDGE) };
        match &mut self.reply {
            ErrorReply::Unsigned(names) => names.as_wire().write_record(builder, variables, &[]),
            ErrorReply::Signed { signer, client_time } => {
                if variables.error == Rcode::BADTIME {
                    // The reply carries the client's own time. With the proxy's time, it would fail
                    // the client's time check.
                    variables.time = *client_time;
                    variables.fudge = signer.fudge;
                    variables.other = &clock;
                }
                signer.chain.sign(builder, variables, signer.mac_len);
            }
        }
    }
}

/// Why a request's TSIG is not accepted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    #[error("unknown key")]
    UnknownKey,
    #[error("the key {0}")]
    Removed(RemovalReason),
    #[error("the key is revoked")]
    Revoked,
    #[error("key is {algorithm} but the client used {}", algorithm_text(used))]
    WrongAlgorithm { algorithm: String, used: Name },
    #[error("key is hmac-md5, and keys.allow_md5 is off")]
    Md5Off,
    #[error("a MAC of {len} octets is not possible with {algorithm}")]
    MacSize { algorithm: Algorithm, len: usize },
    #[error("wrong secret, or the message was changed on its way")]
    WrongSecret,
    #[error("the MIC is of another context, or the message was changed on its way")]
    WrongMic,
    #[error("unknown GSS context: it is from another replica, from before a restart, or long gone")]
    UnknownContext,
    #[error("client's clock {skew}, where {allowed} s are allowed")]
    Clock { skew: Skew, allowed: u16 },
    #[error("signed {0} s before an earlier request with this key, and tsig.monotonic_time is on")]
    Earlier(u64),
    #[error("MAC cut to {} bits, where the key needs {}", len * 8, min * 8)]
    Truncated { len: usize, min: usize },
}

impl RequestError {
    /// Whether the request might verify with another secret or algorithm under the same name. That
    /// includes the name of a removed key.
    pub fn may_be_other_key(&self) -> bool {
        !matches!(
            self,
            Self::Revoked | Self::Clock { .. } | Self::Earlier(_) | Self::Truncated { .. }
        )
    }

    /// The result in the reply's header.
    pub fn rcode(&self) -> Rcode {
        match self {
            Self::MacSize { .. } => Rcode::FORMERR,
            _ => Rcode::NOTAUTH,
        }
    }

    /// The Error field of the reply's TSIG.
    fn code(&self) -> Rcode {
        match self {
            Self::UnknownKey | Self::Removed(_) | Self::Revoked => Rcode::BADKEY,
            Self::WrongAlgorithm { .. } | Self::Md5Off => Rcode::BADKEY,
            // A GSS signature that fails gets BADKEY (RFC 3645 section 5.2).
            Self::WrongMic | Self::UnknownContext => Rcode::BADKEY,
            Self::MacSize { .. } | Self::WrongSecret => Rcode::BADSIG,
            Self::Clock { .. } | Self::Earlier(_) => Rcode::BADTIME,
            Self::Truncated { .. } => Rcode::BADTRUNC,
        }
    }
}

/// Returns an algorithm's name as key files spell it.
fn algorithm_text(name: &Name) -> String {
    Algorithm::from_wire(name).map_or_else(|| name.to_string(), |known| known.to_string())
}
