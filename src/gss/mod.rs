//! Kerberos, through the system's GSS-API library. Tokens are opaque to us.
//!
//! The library reads the clock, the keytab and its replay cache by itself.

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

use self::ffi::{CredentialUsage, GssCredential};
use crate::digest;
use crate::sync::lock;

/// RFC 3645 sections 3.1.3.2 and 4.1.3.
const MAX_ROUNDS: u8 = 10;
const MAX_KEYTAB: u64 = 16 << 20;

/// The server's role.
pub struct Acceptor(GssCredential);

impl Acceptor {
    /// Accepts tickets for any principal in `keytab`, which is read again for each.
    pub fn new(keytab: &Path) -> Result<Self, Error> {
        let (name, _) = inspect(keytab)?;
        // The default would include IAKERB, by which a stranger could have us talk to a KDC.
        let mechanisms = [ffi::KERBEROS, ffi::KERBEROS_MS, ffi::SPNEGO];
        GssCredential::acquire(CredentialUsage::Accept, &mechanisms, &[(c"keytab", &name)])
            .map(Self)
    }

    pub fn step(&self, handshake: Option<Handshake>, token: &[u8]) -> Result<HandshakeStep, Error> {
        let mut handshake = handshake.map_or_else(Handshake::new, Ok)?;
        let round = handshake.context.accept(&self.0, token)?;
        handshake.after(round, ffi::INTEGRITY)
    }
}

/// The client's role.
#[derive(Clone, Debug, PartialEq)]
pub struct Initiator {
    /// The server's principal, such as `DNS/ns1.example.com`.
    pub service: String,
    /// Without one, the caller's ticket is used.
    pub keytab: Option<PathBuf>,
}

impl Initiator {
    /// All that can be checked without a KDC.
    pub fn check(keytab: &Path) -> Result<(), Error> {
        inspect(keytab).and_then(|_| Handshake::new()).map(drop)
    }

    /// May wait for a KDC.
    pub fn step(&self, handshake: Option<Handshake>, token: &[u8]) -> Result<HandshakeStep, Error> {
        // No delegation, though RFC 3645 asks for it: the server has no use for our ticket.
        const FLAGS: u32 = ffi::MUTUAL | ffi::REPLAY | ffi::INTEGRITY;
        let mut handshake = handshake.map_or_else(Handshake::new, Ok)?;
        let round = handshake.context.initiate(&self.credential()?, &self.service, FLAGS, token)?;
        handshake.after(round, FLAGS)
    }

    fn credential(&self) -> Result<GssCredential, Error> {
        let acquire = |store: &[_]| {
            GssCredential::acquire(CredentialUsage::Initiate, &[ffi::KERBEROS, ffi::SPNEGO], store)
        };
        let Some(keytab) = &self.keytab else { return acquire(&[]) };
        let (name, cache) = inspect(keytab)?;
        acquire(&[(c"client_keytab", &name), (c"ccache", &cache)])
    }

    /// A ticket that the server refused may be for a key that it no longer has.
    pub fn forget_tickets(&self) {
        if let Some(Ok((_, cache))) = self.keytab.as_deref().map(inspect) {
            ffi::destroy_cache(&cache);
        }
    }
}

/// The library's name for a keytab, and for its tickets. The library's own errors would not say
/// why a file cannot be read.
fn inspect(keytab: &Path) -> Result<(CString, CString), Error> {
    let mut bytes = Zeroizing::new(Vec::new());
    File::open(keytab)
        .and_then(|file| file.take(MAX_KEYTAB).read_to_end(&mut bytes))
        .map_err(Error::new)?;
    match bytes[..] {
        [5, 1 | 2, _, ..] if bytes.len() < MAX_KEYTAB as usize => {
            // By content, so that another keytab does not find these tickets.
            let cache = HEXLOWER.encode(&digest::of::<16>(&[&bytes]));
            Ok((
                c_string([b"FILE:", keytab.as_os_str().as_bytes()])?,
                c_string([b"MEMORY:", cache.as_bytes()])?,
            ))
        }
        _ => Err(Error::new(
            "the file is not a keytab of up to 16 MiB, or has no keys; is it still in base64?",
        )),
    }
}

fn c_string(parts: [&[u8]; 2]) -> Result<CString, Error> {
    CString::new(parts.concat()).map_err(Error::new)
}

/// A context that needs more rounds.
pub struct Handshake {
    context: ffi::RawContext,
    rounds: u8,
}

pub struct HandshakeStep {
    /// For the peer, unless it is empty.
    pub token: Vec<u8>,
    pub state: HandshakeState,
}

pub enum HandshakeState {
    Unfinished(Handshake),
    Established(EstablishedContext),
}

pub struct EstablishedContext {
    pub context: SecurityContext,
    /// The initiator's, as Kerberos spells it.
    pub principal: Vec<u8>,
    /// What is left of the ticket's.
    pub lifetime: Duration,
}

impl Handshake {
    fn new() -> Result<Self, Error> {
        Ok(Self { context: ffi::RawContext::new()?, rounds: 0 })
    }

    fn after(mut self, round: ffi::RoundResult, required: u32) -> Result<HandshakeStep, Error> {
        self.rounds += 1;
        let state = match round.complete {
            false if self.rounds == MAX_ROUNDS => {
                return Err(Error::new("no agreement after ten rounds"));
            }
            false => HandshakeState::Unfinished(self),
            true if round.flags & (required | ffi::ANONYMOUS) != required => {
                return Err(Error::new(
                    "the context is anonymous, or lacks a protection that we need",
                ));
            }
            true => HandshakeState::Established(EstablishedContext {
                principal: self.context.initiator()?,
                context: SecurityContext(Arc::new(Mutex::new(self.context))),
                lifetime: round.lifetime,
            }),
        };
        Ok(HandshakeStep { token: round.token, state })
    }
}

/// An established context.
#[derive(Clone)]
pub struct SecurityContext(Arc<Mutex<ffi::RawContext>>);

impl SecurityContext {
    /// The longest of any encryption type has 49 octets.
    pub const MAX_MIC: usize = 64;

    /// If the library fails, the MIC is empty, which no peer accepts.
    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        lock(&self.0).sign(message).unwrap_or_default()
    }

    /// A MIC may come out of order or twice, as datagrams do. Updates have the replay guard.
    pub fn verify(&self, message: &[u8], mic: &[u8]) -> bool {
        lock(&self.0).verify(message, mic)
    }
}

impl PartialEq for SecurityContext {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(Box<str>);

#[derive(Clone, Copy)]
pub enum GssErrorKind {
    Service,
    KeyVersion,
    Clock,
    Expired,
    Other,
}

impl Error {
    /// The library quotes names from the token, so its words are bounded and kept to one line.
    fn new(why: impl ToString) -> Self {
        let plain = |c: char| if c.is_ascii_graphic() || c.is_alphanumeric() { c } else { ' ' };
        Self(why.to_string().chars().take(400).map(plain).collect())
    }

    /// By the words, since SPNEGO renumbers the codes. We set no locale, so they are English.
    pub fn reason(&self) -> GssErrorKind {
        let reasons = [
            ("not found in keytab (ticket kvno", GssErrorKind::Service),
            ("does not match server principal", GssErrorKind::Service),
            ("kvno", GssErrorKind::KeyVersion),
            ("Clock skew", GssErrorKind::Clock),
            ("not yet valid", GssErrorKind::Clock),
            ("expired", GssErrorKind::Expired),
        ];
        reasons
            .iter()
            .find(|(words, _)| self.0.contains(words))
            .map_or(GssErrorKind::Other, |&(_, reason)| reason)
    }
}
