//! Key exchangers (RFC 2230): what a validated look-up yields, and how a gateway asks to act for
//! a host.

use crate::key::PublicKey;
use crate::time::Timestamp;
use crate::wire::{Class, Message, MessageBuilder, Name, Section, Type};

/// Whom we ask, and whom we believe.
#[derive(PartialEq)]
pub struct KxTrust {
    pub resolver: std::net::SocketAddr,
    pub anchors: Vec<PublicKey>,
}

/// A host's KX records, validated. There are none only if their absence was.
#[derive(Clone)]
pub struct Exchangers {
    /// In order of preference.
    pub hosts: Vec<(u16, Name)>,
    pub signed_until: Timestamp,
}

/// Each reads on from what was looked up.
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

/// The data is not read: the gateway is whoever signed.
pub(super) fn write_client_host(builder: &mut MessageBuilder<'_>, host: &Name) {
    builder.record(
        Section::Additional,
        host,
        (Type::KX, Class::IN, 0),
        &[&[0, 0], Name::root().as_wire()],
    );
}
