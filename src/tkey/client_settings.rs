//! The settings with which the proxy negotiates a key as a TKEY client.

use std::path::PathBuf;
use std::time::Duration;

use super::ClientCredential;
use super::resolver::Proposal;
use crate::wire::Name;

/// How to authenticate to a TKEY server, and what key to ask it for.
#[derive(Clone)]
pub enum NegotiationSettings {
    /// The query is signed with a TSIG key or SIG(0).
    Signed(ClientCredential, Proposal),
    /// The key is a GSS context.
    Kerberos {
        /// The server's principal. The default is `DNS/` and the server's name.
        service: Option<String>,
        keytab: Option<PathBuf>,
        name: Option<Name>,
        lifetime: Duration,
    },
}

impl NegotiationSettings {
    /// Whether both settings have the same credential and, for Kerberos, the same service.
    pub fn has_same_credential(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Signed(ours, _), Self::Signed(theirs, _)) => ours.owner() == theirs.owner(),
            (
                Self::Kerberos { service, keytab, .. },
                Self::Kerberos { service: other_service, keytab: other_keytab, .. },
            ) => service == other_service && keytab == other_keytab,
            _ => false,
        }
    }
}
