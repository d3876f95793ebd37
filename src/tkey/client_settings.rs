//! All that it takes to come by a key.

use std::path::PathBuf;
use std::time::Duration;

use super::ClientCredential;
use super::resolver::Proposal;
use crate::wire::Name;

#[derive(Clone)]
pub enum NegotiationSettings {
    Signed(ClientCredential, Proposal),
    Kerberos {
        /// The default is `DNS/` and the server's name.
        service: Option<String>,
        keytab: Option<PathBuf>,
        name: Option<Name>,
        lifetime: Duration,
    },
}

impl NegotiationSettings {
    pub fn is_same_party(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Signed(ours, _), Self::Signed(theirs, _)) => ours.owner() == theirs.owner(),
            (
                Self::Kerberos { service, keytab, .. },
                Self::Kerberos { service: other, keytab: theirs, .. },
            ) => (service, keytab) == (other, theirs),
            _ => false,
        }
    }
}
