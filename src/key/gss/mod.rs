//! Kerberos, through the system's GSS-API library. The proxy does not look inside tokens.
//!
//! The library reads the clock, the keytab and its replay cache by itself.
//!
//! Start at [`Acceptor::step`] for the server's role, and at [`Initiator::step`] for the client's.
//! Both end in a [`SecurityContext`].

mod ffi;

use std::ffi::CString;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use data_encoding::HEXLOWER;
use zeroize::Zeroizing;

use self::ffi::{CredentialUsage, GssCredential, RoundResult};
use crate::util::digest;
use crate::util::files;
use crate::util::sync::lock;

/// The most rounds that a handshake may take (RFC 3645 sections 3.1.3.2 and 4.1.3).
const MAX_ROUNDS: u8 = 10;
const MAX_KEYTAB: u64 = 16 << 20;

/// The server's role in a GSS handshake.
pub struct Acceptor(GssCredential);

impl Acceptor {
    /// Makes an acceptor for any principal in `keytab`. The file is read again for each ticket.
    pub fn new(keytab: &Path) -> Result<Self, Error> {
        let (name, _) = inspect_keytab(keytab)?;
        // The default would include IAKERB, by which any client could make the proxy contact a KDC.
        let mechanisms = [ffi::KERBEROS, ffi::KERBEROS_MS, ffi::SPNEGO];
        GssCredential::acquire(CredentialUsage::Accept, &mechanisms, &[(c"keytab", &name)])
            .map(Self)
    }

    /// Runs one round with the client's `token`. In the first round, `handshake` is `None`.
    pub fn step(&self, handshake: Option<Handshake>, token: &[u8]) -> Result<HandshakeStep, Error> {
        let mut handshake = handshake.map_or_else(Handshake::new, Ok)?;
        let round = handshake.context.accept(&self.0, token)?;
        handshake.finish_round(round, ffi::INTEGRITY)
    }
}

/// The client's role in a GSS handshake.
#[derive(Clone, Debug, PartialEq)]
pub struct Initiator {
    /// The server's principal, such as `DNS/ns1.example.com`.
    pub service: String,
    /// The keytab to get tickets with. Without one, the user's existing ticket is used.
    pub keytab: Option<PathBuf>,
}

impl Initiator {
    /// Checks that `keytab` is a keytab and that the library loads. Any more would need a KDC.
    pub fn check(keytab: &Path) -> Result<(), Error> {
        inspect_keytab(keytab).and_then(|_| Handshake::new()).map(drop)
    }

    /// Runs one round with the server's `token`. This may block while it waits for a KDC.
    pub fn step(&self, handshake: Option<Handshake>, token: &[u8]) -> Result<HandshakeStep, Error> {
        // Delegation is left out, though RFC 3645 asks for it: the server has no use for the
        // ticket.
        const FLAGS: u32 = ffi::MUTUAL | ffi::REPLAY | ffi::INTEGRITY;
        let mut handshake = handshake.map_or_else(Handshake::new, Ok)?;
        let round = handshake.context.initiate(&self.credential()?, &self.service, FLAGS, token)?;
        handshake.finish_round(round, FLAGS)
    }

    fn credential(&self) -> Result<GssCredential, Error> {
        let acquire = |store: &[_]| {
            GssCredential::acquire(CredentialUsage::Initiate, &[ffi::KERBEROS, ffi::SPNEGO], store)
        };
        let Some(keytab) = &self.keytab else { return acquire(&[]) };
        let (name, cache) = inspect_keytab(keytab)?;
        acquire(&[(c"client_keytab", &name), (c"ccache", &cache)])
    }

    /// Discards the tickets that were got with the keytab. A ticket that the server refused may be
    /// for a key that the server no longer has.
    pub fn forget_tickets(&self) {
        if let Some(Ok((_, cache))) = self.keytab.as_deref().map(inspect_keytab) {
            ffi::destroy_cache(&cache);
        }
    }
}

/// Checks a keytab, and returns the library's names for it and for its ticket cache. The library's
/// own errors would not say why a file cannot be read.
fn inspect_keytab(keytab: &Path) -> Result<(CString, CString), Error> {
    let mut bytes = Zeroizing::new(Vec::new());
    File::open(keytab)
        .map_err(|error| files::explain_denial(keytab, error))
        .and_then(|file| file.take(MAX_KEYTAB).read_to_end(&mut bytes))
        .map_err(Error::new)?;
    if !matches!(bytes[..], [5, 1 | 2, _, ..]) || bytes.len() >= MAX_KEYTAB as usize {
        return Err(Error::new(
            "the file is not a keytab of up to 16 MiB, or has no keys; is it still in base64?",
        ));
    }
    let name = CString::new([b"FILE:", keytab.as_os_str().as_bytes()].concat());
    // The cache is named by the keytab's content, so that another keytab does not find its tickets.
    let cache = CString::new(format!("MEMORY:{}", HEXLOWER.encode(&digest::of::<16>(&[&bytes]))));
    Ok((name.map_err(Error::new)?, cache.map_err(Error::new)?))
}

/// A GSS context that needs more rounds.
pub struct Handshake {
    context: ffi::RawContext,
    rounds: u8,
}

/// The outcome of one round of a handshake.
pub struct HandshakeStep {
    /// The token to send to the peer. It is empty if there is nothing to send.
    pub token: Vec<u8>,
    pub state: HandshakeState,
}

/// Whether a handshake needs another round.
pub enum HandshakeState {
    Unfinished(Handshake),
    Established(EstablishedContext),
}

/// The result of a finished handshake.
pub struct EstablishedContext {
    pub context: SecurityContext,
    /// The initiator's principal, as Kerberos spells it.
    pub principal: Vec<u8>,
    /// The remaining lifetime of the ticket.
    pub lifetime: Duration,
}

impl Handshake {
    fn new() -> Result<Self, Error> {
        Ok(Self { context: ffi::RawContext::new()?, rounds: 0 })
    }

    /// Counts `round`. If it completed the context, checks that the `required` flags are set.
    fn finish_round(mut self, round: RoundResult, required: u32) -> Result<HandshakeStep, Error> {
        self.rounds += 1;
        let state = if !round.complete {
            if self.rounds == MAX_ROUNDS {
                return Err(Error::new("no agreement after ten rounds"));
            }
            HandshakeState::Unfinished(self)
        } else if round.flags & (required | ffi::ANONYMOUS) == required {
            HandshakeState::Established(EstablishedContext {
                principal: self.context.initiator()?,
                context: SecurityContext(Arc::new(Mutex::new(self.context))),
                lifetime: round.lifetime,
            })
        } else {
            return Err(Error::new("the context is anonymous, or lacks a protection that we need"));
        };
        Ok(HandshakeStep { token: round.token, state })
    }
}

/// An established GSS context, which signs and verifies messages.
#[derive(Clone)]
#[cfg_attr(test, derive(Default))]
pub struct SecurityContext(Arc<Mutex<ffi::RawContext>>);

impl SecurityContext {
    /// An upper bound on the length of a MIC, GSS-API's MAC. The longest MIC of any encryption type
    /// has 49 octets.
    pub const MAX_MIC: usize = 64;

    /// Returns the MIC of `message`. If the library fails, the MIC is empty, which no peer accepts.
    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        lock(&self.0).sign(message).unwrap_or_default()
    }

    /// Whether `mic` is right for `message`. A MIC may come out of order or twice, as datagrams do.
    /// It is the replay guard that stops repeated updates.
    pub fn verify(&self, message: &[u8], mic: &[u8]) -> bool {
        lock(&self.0).verify(message, mic)
    }
}

impl PartialEq for SecurityContext {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// A Kerberos failure, as one line of text that is safe to log.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(Box<str>);

/// The likely cause of a Kerberos failure.
#[derive(Clone, Copy)]
pub enum GssErrorKind {
    /// The ticket is for a principal that the keytab does not have.
    Service,
    /// The ticket is for another version (kvno) of the service's key.
    KeyVersion,
    Clock,
    Expired,
    Other,
}

impl Error {
    /// Makes an error of one line and bounded length, since the library quotes names from the
    /// token.
    fn new(why: impl ToString) -> Self {
        let plain = |c: char| if c.is_ascii_graphic() || c.is_alphanumeric() { c } else { ' ' };
        Self(why.to_string().chars().take(400).map(plain).collect())
    }

    /// Classifies the error by its text, since SPNEGO renumbers the codes. The proxy sets no
    /// locale, so the text is English.
    pub fn reason(&self) -> GssErrorKind {
        let reasons = [
            ("not found in keytab (ticket kvno", GssErrorKind::Service),
            ("does not match server principal", GssErrorKind::Service),
            ("kvno", GssErrorKind::KeyVersion),
            ("Clock skew", GssErrorKind::Clock),
            ("not yet valid", GssErrorKind::Clock),
            ("expired", GssErrorKind::Expired),
        ];
        let known = reasons.into_iter().find(|(words, _)| self.0.contains(words));
        known.map_or(GssErrorKind::Other, |(_, reason)| reason)
    }
}
