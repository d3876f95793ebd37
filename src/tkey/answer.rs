//! The records that the proxy sends as a TKEY server: answers, and announcements of removed keys.

use super::{Error, kx, naming};
use crate::key::PublicKey;
use crate::key::table::{Conflict, KeyEntry, RemovedKey, TableChange};
use crate::util::time::Timestamp;
use crate::wire::{MessageBuilder, Mode, Name, Rcode, Section, Tkey};

/// The records of a reply to a TKEY query.
pub struct TkeyAnswer {
    pub tkey: Tkey,
    pub(super) server_key: Option<PublicKey>,
    pub(super) client_key: Option<PublicKey>,
    /// The host that the key is on behalf of. The answer repeats it in a KX record.
    pub(super) host: Option<Name>,
}

impl TkeyAnswer {
    /// The answer that only reports `error`: to a ping, to a deletion, or to any query that failed.
    pub fn status(query: &Tkey, error: Rcode, now: Timestamp) -> Self {
        let tkey = match query.mode {
            Mode::PING => Tkey { error, expiration: now.serial(), ..query.clone() },
            _ => Tkey { error, data: Vec::new(), other: Vec::new(), ..query.clone() },
        };
        tkey.into()
    }

    /// The answer to give when the table did not take `change`.
    pub fn after_conflict(self, change: &TableChange, conflict: Conflict) -> Result<Self, Error> {
        match (change, conflict) {
            // The name may have been taken by a retransmission of the same query.
            (TableChange::Insert(ours), Conflict::Taken(theirs)) => {
                let request = ours.agreement().map(|agreed| agreed.request).unwrap_or_default();
                naming::check_same_request(&theirs, request)?;
                let domain = self.server_key.clone().map_or_else(Name::root, |key| key.owner);
                Ok(self.with_entry(&theirs, &domain))
            }
            (_, Conflict::Full) => Err(Error::Full),
            (_, Conflict::Revoked) => Err(Error::Name(
                self.tkey.name,
                "was set by this same query and removed since, or descends from a revoked key",
            )),
            _ => Err(Error::Name(self.tkey.name, naming::UNKNOWN)),
        }
    }

    pub fn write(&self, builder: &mut MessageBuilder<'_>) {
        self.tkey.write(builder, Section::Answer);
        if let Some(key) = &self.server_key {
            key.write(builder, Section::Answer);
        }
        if let Some(key) = &self.client_key {
            // RFC 2930 section 4.1 has the client's KEY in the additional section, but BIND's client
            // looks for it in the answer section.
            if self.tkey.mode == Mode::DH {
                key.write(builder, Section::Answer);
            }
            key.write(builder, Section::Additional);
        }
        if let Some(host) = &self.host {
            kx::write_client_host(builder, host);
        }
    }

    /// Fills in the times, Key Data and server's KEY from `entry`. That KEY is named `domain`.
    pub(super) fn with_entry(mut self, entry: &KeyEntry, domain: &Name) -> Self {
        self.tkey.inception = entry.inception.serial();
        self.tkey.expiration = entry.expiration.serial();
        if let Some(agreement) = entry.agreement() {
            self.tkey.data = agreement.data.to_vec();
            self.server_key = PublicKey::from_rdata(domain.clone(), &agreement.server_key);
        }
        self
    }
}

impl From<Tkey> for TkeyAnswer {
    fn from(tkey: Tkey) -> Self {
        Self { tkey, server_key: None, client_key: None, host: None }
    }
}

/// The record that tells a client of a key that the proxy has removed (draft section 5.3).
pub fn announcement(removed: &RemovedKey) -> Tkey {
    let times = [removed.inception, removed.expiration];
    Tkey::new(Mode::DELETE, removed.name.clone(), removed.algorithm.clone(), times)
}
