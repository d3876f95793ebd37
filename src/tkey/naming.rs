//! The names that a server gives to keys (TKEY draft section 4.1.2).

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::BASE32_NOPAD;

use super::Error;
use crate::key::table::{Agreement, KeyEntry, Keyring};
use crate::policy::Policy;
use crate::util::random;
use crate::wire::Name;

/// The longest domain for key names, in octets. It leaves room for one label that holds a hash.
pub const MAX_DOMAIN_LEN: usize = 206;

/// The reason in an [`Error::Name`] when another key has the name.
pub const TAKEN: &str = "is taken";
/// The reason in an [`Error::Name`] when no key has the name.
pub const UNKNOWN: &str = "is not in the table";

/// Checks that the settings leave `name` free for a negotiated key.
pub fn check_free(name: &Name, keyring: &Keyring, policy: &Policy) -> Result<(), Error> {
    let why = if name.is_root() {
        "cannot name a key"
    } else if keyring.key(name).is_some() || policy.server.server_only_keys.contains(name) {
        TAKEN
    } else if policy.passes_through(name) {
        "is in keys.passthrough"
    } else {
        return Ok(());
    };
    Err(Error::Name(name.clone(), why))
}

/// Returns how `entry` was agreed on, if `request` is the digest of the query that made it. Only
/// that query gets its answer again (section 4.1), and for any other the name is taken.
pub(super) fn check_same_request(entry: &KeyEntry, request: [u8; 20]) -> Result<&Agreement, Error> {
    let agreement = entry.agreement().filter(|agreement| agreement.request == request);
    agreement.ok_or_else(|| Error::Name(entry.key.name.clone(), TAKEN))
}

/// Returns the name for a key that the client asked for as `asked`. `domain` must be no longer than
/// [`MAX_DOMAIN_LEN`].
///
/// Where the draft suggests a random label, the proxy takes the digest of the request. A
/// retransmission then arrives at the same name, and so at the same key, with no cache.
pub(super) fn server_name(asked: &Name, domain: &Name, request: &[u8; 20]) -> Option<Name> {
    let asked = asked.to_lowercase();
    if asked.is_root() {
        return label(request)?.under(domain);
    }
    asked.under(domain).or_else(|| {
        let (left, right) = (1..=asked.labels().count()).find_map(|count| {
            let (left, right) = asked.split(count);
            Some((left, right.under(domain).filter(|name| name.as_wire().len() <= MAX_DOMAIN_LEN)?))
        })?;
        label(&digest(&SHA256, left.as_wire()).as_ref()[..30])?.under(&right)
    })
}

/// Returns a name under `domain` that no other key has.
pub fn random_name(domain: &Name) -> Option<Name> {
    server_name(Name::root_ref(), domain, &random::bytes())
}

/// Encodes `octets` as one label in base 32. Base 64 would lose entropy, as names ignore case.
fn label(octets: &[u8]) -> Option<Name> {
    BASE32_NOPAD.encode(octets).to_ascii_lowercase().parse().ok()
}
