//! The OPT record, and the options in it that the proxy reads or writes. Start at [`Edns`].

use std::iter;
use std::time::Duration;

use super::{Reader, Record};

/// edns-tcp-keepalive (RFC 7828), which gives the idle timeout of one TCP connection.
pub(super) const KEEPALIVE: u16 = 11;
/// Padding (RFC 7830), which hides a message's length on one encrypted connection.
pub(super) const PADDING: u16 = 12;

/// What an OPT record says of its sender (RFC 6891).
#[derive(Clone, Copy, Default)]
pub struct Edns {
    pub udp_size: u16,
    pub version: u8,
    pub dnssec_ok: bool,
}

impl Edns {
    /// The UDP size that the proxy advertises, which fits the smallest IPv6 packet.
    pub(super) const OWN_UDP_SIZE: u16 = 1232;
    /// The "DNSSEC OK" bit in the TTL field of an OPT record.
    pub(super) const DO: u32 = 0x8000;
}

/// The keepalive option that announces an idle `timeout`.
pub fn keepalive_option(timeout: Duration) -> [u8; 6] {
    let tenths = u16::try_from(timeout.as_millis() / 100).unwrap_or(u16::MAX);
    let [[a, b], [c, d], [e, f]] = [KEEPALIVE, 2, tenths].map(u16::to_be_bytes);
    [a, b, c, d, e, f]
}

/// The padding option that brings a reply of `len` other octets to a multiple of the block size that
/// RFC 8467 section 4.1 recommends.
pub fn padding_option(len: usize) -> Vec<u8> {
    const BLOCK: usize = 468;
    let zeros = (len + 4).next_multiple_of(BLOCK) - (len + 4);
    [&PADDING.to_be_bytes()[..], &(zeros as u16).to_be_bytes(), &vec![0; zeros]].concat()
}

/// The code and all the octets of each option in `opt`. A damaged end comes last, with no code.
pub(super) fn options(opt: Option<Record<'_>>) -> impl Iterator<Item = (Option<u16>, &[u8])> {
    let mut rest = opt.map_or(&[][..], |opt| opt.rdata().rest());
    iter::from_fn(move || {
        let mut reader = Reader::new(rest);
        let (code, len) = match (reader.u16(), reader.sized()) {
            (Ok(code), Ok(_)) => (Some(code), reader.position()),
            _ => (None, rest.len()),
        };
        Some((code, rest.split_off(..len).filter(|option| !option.is_empty())?))
    })
}

/// Whether the option describes one hop, and so must not pass through a proxy.
pub(super) fn is_hop_option(code: Option<u16>) -> bool {
    matches!(code, Some(KEEPALIVE | PADDING))
}

/// The option that says why a request failed (RFC 8914).
pub struct ExtendedError {
    /// The INFO-CODE.
    pub code: u16,
    /// The EXTRA-TEXT, which is for people to read.
    pub text: String,
}

impl ExtendedError {
    pub const OTHER: u16 = 0;
    pub const PROHIBITED: u16 = 18;
    pub const NOT_SUPPORTED: u16 = 21;
    pub const NETWORK_ERROR: u16 = 23;

    const OPTION_CODE: u16 = 15;
    /// The longest text, which has room for a rule and a name of full length.
    const MAX_TEXT: usize = 384;

    /// The option, with as much of the text as fits in `room` octets. It is empty if not even the
    /// code fits, since the reason for an error is not worth a retry over TCP.
    pub fn to_option(&self, room: usize) -> Vec<u8> {
        let Some(room) = room.checked_sub(size_of::<[u16; 3]>()) else { return Vec::new() };
        let text = &self.text[..self.text.floor_char_boundary(room.min(Self::MAX_TEXT))];
        let fixed = [Self::OPTION_CODE, 2 + text.len() as u16, self.code].map(u16::to_be_bytes);
        [fixed.as_flattened(), text.as_bytes()].concat()
    }
}
