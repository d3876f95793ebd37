//! Short digests that identify data which is too long, or too secret, to keep.

use aws_lc_rs::digest::{Context, SHA256};

/// The first `N` octets of the SHA-256 of `fields`. Each field is hashed after its length, so that
/// two different lists of fields never give the same input.
pub fn of<const N: usize>(fields: &[&[u8]]) -> [u8; N] {
    const { assert!(N <= 32) };
    let mut context = Context::new(&SHA256);
    for field in fields {
        context.update(&(field.len() as u32).to_be_bytes());
        context.update(field);
    }
    let digest = context.finish();
    std::array::from_fn(|index| digest.as_ref()[index])
}
