//! Key exchangers (RFC 2230): what a validated look-up yields, and how a gateway asks to act for
//! a host.

use crate::key::PublicKey;
use crate::util::time::Timestamp;
use crate::wire::{Class, Message, MessageBuilder, Name, Section, Type};

/// The resolver to ask for KX records, and the trust anchors to validate its answers with.
#[derive(PartialEq)]
pub struct KxTrust {
    pub resolver: std::net::SocketAddr,
    pub anchors: Vec<PublicKey>,
}

/// A host's validated KX records. The list is empty only if their absence was validated.
#[derive(Clone)]
pub struct Exchangers {
    /// Each exchanger's preference value and name, in order of preference.
    pub hosts: Vec<(u16, Name)>,
    /// When the first of the signatures that validated the records expires.
    pub signed_until: Timestamp,
}

/// Why a look-up has no validated result. Each message is worded to follow what was looked up.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("cannot be validated without kx.resolver and kx.trust_anchor_file")]
    Off,
    #[error("is unsigned: {0}")]
    Unsigned(&'static str),
    #[error("is bogus: {0}")]
    Bogus(&'static str),
    #[error("cannot be looked up: {0}")]
    Lookup(String),
}

/// The host that a TKEY query is on behalf of: the owner of a KX in its additional section.
///
/// No RFC has a way to say this. The answer repeats the record, so that the gateway can tell a
/// server that understood from one that ignored it.
pub fn client_host(message: &Message<'_>) -> Option<Name> {
    message.section(Section::Additional).find(|record| record.rtype == Type::KX)?.owner().ok()
}

/// Appends the KX record that [`client_host`] reads. Its data is a placeholder, since the gateway
/// is whoever signed the query.
pub(super) fn write_client_host(builder: &mut MessageBuilder<'_>, host: &Name) {
    let rdata = [0; 3]; // This is preference 0 and the root name.
    builder.record(Section::Additional, host, (Type::KX, Class::IN, 0), &[&rdata]);
}
