//! The names that a server gives to keys (draft section 4.1.2).

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::BASE32_NOPAD;

use crate::wire::Name;

/// Leaves room for a label that is the hash of the rest.
pub const MAX_DOMAIN_LEN: usize = 206;

/// The name for a key that was asked for as `asked`. `domain` is no longer than
/// [`MAX_DOMAIN_LEN`].
///
/// Where the draft suggests a random label we take the digest of the request. A retransmission
/// then arrives at the same name, and so at the same key, with no cache.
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

/// In base 32, since base 64 loses a part of its entropy where letter case does not count.
fn label(octets: &[u8]) -> Option<Name> {
    BASE32_NOPAD.encode(octets).to_ascii_lowercase().parse().ok()
}
