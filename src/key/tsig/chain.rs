//! What a MAC covers (RFC 8945 sections 4.3 and 5.3.1), the same for either role.
//!
//! Start at [`MacChain::with_mac_input`], which both signing and verifying use.

use std::sync::Arc;

use super::record::{Tsig, TsigNames, TsigVariables, WireNames, join};
use crate::key::{Key, Mac};
use crate::wire::{Frames, Header, Message, MessageBuilder, Name};

/// The MACs of one transaction, each of which covers the one before.
#[derive(Clone)]
pub(super) struct MacChain {
    pub(super) key: Arc<Key>,
    /// Present if the client spells the names otherwise than the proxy does, which is rare.
    spelling: Option<Box<ClientSpelling>>,
    next: ChainPosition,
    /// The MAC of the previous signed message. It is empty before the request.
    prior: Mac,
}

/// The names as a client's records have them.
#[derive(Clone)]
struct ClientSpelling {
    names: TsigNames,
    /// The algorithm name in lower case, as the MACs cover it.
    folded_algorithm: Name,
}

/// Which message of a transaction is next. That decides which fields its MAC covers.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ChainPosition {
    Request,
    FirstReply,
    LaterReply,
}

impl MacChain {
    /// Starts a transaction in which the proxy is the client.
    pub(super) fn as_client(key: Arc<Key>) -> Self {
        Self { key, spelling: None, next: ChainPosition::Request, prior: Mac::new() }
    }

    /// Starts a transaction in which the proxy is the server, and repeats the client's `names`.
    pub(super) fn as_server(key: Arc<Key>, names: &TsigNames) -> Self {
        let spelling = (names.as_wire() != WireNames::of(&key)).then(|| {
            let folded_algorithm = names.algorithm.to_lowercase();
            Box::new(ClientSpelling { names: names.clone(), folded_algorithm })
        });
        Self { spelling, ..Self::as_client(key) }
    }

    /// The names in the transaction's records.
    pub(super) fn names(&self) -> WireNames<'_> {
        self.spelling.as_ref().map_or_else(|| WireNames::of(&self.key), |it| it.names.as_wire())
    }

    /// Whether a reply has been signed or verified yet.
    pub(super) fn has_reply(&self) -> bool {
        self.next == ChainPosition::LaterReply
    }

    /// Appends a TSIG with at most `mac_len` octets of the MAC.
    pub(super) fn sign(
        &mut self,
        builder: &mut MessageBuilder<'_>,
        variables: TsigVariables<'_>,
        mac_len: usize,
    ) {
        let header = builder.header.to_bytes();
        let mac = self.with_mac_input([&[], &header, builder.body()], variables, |parts| {
            self.key.material.sign(parts)
        });
        let mac = mac.get(..mac_len).unwrap_or(&mac);
        self.names().write_record(builder, variables, mac);
        self.advance(mac);
    }

    /// Whether the MAC in `tsig` is right for `message` and the `unsigned` messages since the last
    /// MAC. The chain advances only if it is.
    pub(super) fn verify(
        &mut self,
        unsigned: &Frames,
        message: &Message<'_>,
        tsig: &Tsig<'_>,
    ) -> bool {
        let header = Header { id: tsig.original_id, ..message.unsigned_header() }.to_bytes();
        let valid = self.with_mac_input(
            [&unsigned.concat(), &header, message.body()],
            tsig.variables,
            |parts| self.key.material.verify(parts, tsig.mac),
        );
        if valid {
            self.advance(tsig.mac);
        }
        valid
    }

    fn advance(&mut self, mac: &[u8]) {
        self.prior = Mac::from_slice(mac);
        self.next = match self.next {
            ChainPosition::Request => ChainPosition::FirstReply,
            ChainPosition::FirstReply | ChainPosition::LaterReply => ChainPosition::LaterReply,
        };
    }

    /// Calls `mac` with all the octets that the next MAC covers, in order.
    fn with_mac_input<T>(
        &self,
        [earlier, header, body]: [&[u8]; 3],
        variables: TsigVariables<'_>,
        mac: impl FnOnce(&[&[u8]]) -> T,
    ) -> T {
        const CLASS_ANY_TTL_ZERO: &[u8] = &[0, 255, 0, 0, 0, 0];
        let prior_len = (self.prior.len() as u16).to_be_bytes();
        let timers = variables.timers();
        if self.next == ChainPosition::LaterReply {
            return mac(&[&prior_len, &self.prior, earlier, header, body, &timers]);
        }
        let algorithm = match &self.spelling {
            Some(spelling) => spelling.folded_algorithm.as_wire(),
            None => self.key.material.wire_octets(),
        };
        let fixed_fields: [u8; 12] = join(timers, variables.status());
        let parts = [
            &prior_len[..],
            &self.prior,
            header,
            body,
            self.key.name.as_wire(),
            CLASS_ANY_TTL_ZERO,
            algorithm,
            &fixed_fields,
            variables.other,
        ];
        mac(if self.next == ChainPosition::Request { &parts[2..] } else { &parts })
    }
}
