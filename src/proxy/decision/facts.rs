//! What a decision is made from.

use std::net::IpAddr;

use crate::policy::{AccessRequest, Operation};
use crate::proxy::peer::TlsUse;
use crate::wire::{Flags, Message, Mode, Name};

/// What a decision depends on, apart from the rules and the sender.
#[derive(Clone, Copy)]
pub struct Facts<'a> {
    /// The request. Of one that cannot be read, this is the header alone.
    pub message: &'a Message<'a>,
    pub operation: Operation,
    pub client: IpAddr,
    pub tls: Option<TlsUse>,
    /// The mode of a TKEY query that is well formed.
    pub tkey_mode: Option<Mode>,
    /// The host on whose behalf a TKEY query asks for a key.
    pub host: Option<&'a Name>,
    /// Whether the upstream's address is known to lead back to the proxy.
    pub is_looping: bool,
    /// Whether a request that cannot be read may have a signature, while some key is revoked.
    pub may_hide_revoked_key: bool,
}

impl<'a> Facts<'a> {
    /// The facts of a request in plain text that is no TKEY query.
    pub fn plain(message: &'a Message<'a>, operation: Operation, client: IpAddr) -> Self {
        Self {
            message,
            operation,
            client,
            tls: None,
            tkey_mode: None,
            host: None,
            is_looping: false,
            may_hide_revoked_key: false,
        }
    }

    /// What a grant looks at, if the sender has no identity.
    pub fn access(&self) -> AccessRequest<'a> {
        // Further questions could hide anything behind one for a TKEY.
        let operation = match self.operation {
            Operation::Tkey if self.message.header().questions != 1 => Operation::Other,
            operation => operation,
        };
        let Self { message, client, tls, .. } = *self;
        AccessRequest { operation, message, client, is_over_tls: tls.is_some(), identity: None }
    }

    pub(super) fn asks_to_recurse(&self) -> bool {
        self.operation == Operation::Query && self.message.header().flags.has(Flags::RD)
    }
}
