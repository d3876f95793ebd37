//! Reads the entries of an LMDB file, in which BIND keeps the zones of `rndc addzone`. Start at [`entries`].
//!
//! LMDB's own library would map the file, and trusts it so far that a damaged one ends the process. The
//! layout here is that of version 0.9 on a 64-bit host.

const MAGIC: u32 = 0xbeef_c0de;
const VERSION: u32 = 1;

/// The offsets in a page, whose header is followed by the offsets of its nodes.
const PAGE_FLAGS: usize = 10;
const NODE_OFFSETS_END: usize = 12;
const PAGE_HEADER_LEN: usize = 16;

/// The further offsets in the first two pages, each of which describes one state of the file.
const PAGE_SIZE: usize = 40;
const ROOT_PAGE: usize = 128;
const TRANSACTION: usize = 144;

const BRANCH_PAGE: u16 = 1;
const LEAF_PAGE: u16 = 2;

/// The flag of a node whose value is on pages of its own.
const LARGE_VALUE: u16 = 1;
const NODE_HEADER_LEN: usize = 8;

/// The keys and values of the latest state, in order. There is no result if the file is damaged.
pub(super) fn entries(file: &[u8]) -> Option<Vec<(&[u8], &[u8])>> {
    let page_size = u32::from_ne_bytes(field(file, PAGE_SIZE)?) as usize;
    let page = |number: u64| file.get(usize::try_from(number).ok()?.checked_mul(page_size)?..);
    let root = state(page(0)?)?.max(state(page(1)?)?).1;
    let mut unread = if root == u64::MAX { Vec::new() } else { vec![root] };
    let mut entries = Vec::new();
    // The nodes of a sound file do not overlap. This ends a cycle, and bounds what a damaged file yields.
    let mut room = file.len();
    while let Some(number) = unread.pop() {
        let current = page(number)?;
        let kind = u16::from_ne_bytes(field(current, PAGE_FLAGS)?);
        let end = u16::from_ne_bytes(field(current, NODE_OFFSETS_END)?).into();
        for offset in current.get(PAGE_HEADER_LEN..end)?.as_chunks().0 {
            let node = current.get(u16::from_ne_bytes(*offset).into()..)?;
            let size = u32::from_ne_bytes(field(node, 0)?);
            let flags = u16::from_ne_bytes(field(node, 4)?);
            let key_len = u16::from_ne_bytes(field(node, 6)?).into();
            let (key, rest) = node.get(NODE_HEADER_LEN..)?.split_at_checked(key_len)?;
            room = room.checked_sub(NODE_HEADER_LEN + key_len)?;
            let value = match (kind, flags) {
                // In a branch, the size and the flags together are the number of a page.
                (BRANCH_PAGE, _) => {
                    unread.push(u64::from(flags) << 32 | u64::from(size));
                    continue;
                }
                (LEAF_PAGE, 0) => rest,
                (LEAF_PAGE, LARGE_VALUE) => {
                    page(u64::from_ne_bytes(field(rest, 0)?))?.get(PAGE_HEADER_LEN..)?
                }
                _ => return None,
            };
            room = room.checked_sub(size as usize)?;
            entries.push((key, value.get(..size as usize)?));
        }
    }
    entries.sort_unstable();
    Some(entries)
}

/// The transaction and the root page of the state that `page` describes.
fn state(page: &[u8]) -> Option<(u64, u64)> {
    let number = |offset| field(page, offset).map(u32::from_ne_bytes);
    if number(PAGE_HEADER_LEN)? != MAGIC || number(PAGE_HEADER_LEN + 4)? != VERSION {
        return None;
    }
    let long = |offset| field(page, offset).map(u64::from_ne_bytes);
    Some((long(TRANSACTION)?, long(ROOT_PAGE)?))
}

fn field<const LEN: usize>(bytes: &[u8], offset: usize) -> Option<[u8; LEN]> {
    bytes.get(offset..)?.first_chunk().copied()
}
