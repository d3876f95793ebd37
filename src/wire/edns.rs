//! The options of an OPT record that describe one hop, and so must not pass through a proxy.

use std::iter;
use std::time::Duration;

use super::{Error, Frames, Header, Message, Name, Reader, Section, Type};

/// edns-tcp-keepalive (RFC 7828), which gives the idle timeout of one TCP connection.
const KEEPALIVE: u16 = 11;
/// Padding (RFC 7830), which hides a message's length on one encrypted connection.
const PADDING: u16 = 12;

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

impl<'a> Message<'a> {
    pub fn has_padding_option(&self) -> bool {
        self.options().any(|(code, _)| code == Some(PADDING))
    }

    pub fn has_keepalive_option(&self) -> bool {
        self.options().any(|(code, _)| code == Some(KEEPALIVE))
    }

    pub fn has_hop_options(&self) -> bool {
        self.options().any(|(code, _)| is_hop_option(code))
    }

    /// A copy without any signature, in which `ours` takes the place of the hop-by-hop options.
    pub fn with_hop_options(&self, ours: &[u8]) -> Result<Frames, Error> {
        let mut copy = Frames::default();
        let mut builder = copy.builder(Header::new(self.header().id, self.header().flags));
        builder.copy_filtered(self, |record| record.rtype != Type::OPT)?;
        if let Some(opt) = self.opt {
            let kept = self.options().filter(|&(code, _)| !is_hop_option(code));
            let rdata: Vec<_> = iter::once(ours).chain(kept.map(|(_, option)| option)).collect();
            let kind = (Type::OPT, opt.class, opt.ttl);
            builder.record(Section::Additional, &Name::root(), kind, &rdata);
        }
        builder.commit();
        Ok(copy)
    }

    /// Each option's code and all of its octets. A damaged end comes last, with no code.
    fn options(&self) -> impl Iterator<Item = (Option<u16>, &'a [u8])> + use<'a> {
        let mut rest = self.opt.map_or(&[][..], |opt| opt.rdata().rest());
        iter::from_fn(move || {
            let mut reader = Reader::new(rest);
            let (code, len) = match (reader.u16(), reader.sized()) {
                (Ok(code), Ok(_)) => (Some(code), reader.position()),
                _ => (None, rest.len()),
            };
            Some((code, rest.split_off(..len).filter(|option| !option.is_empty())?))
        })
    }
}

fn is_hop_option(code: Option<u16>) -> bool {
    matches!(code, Some(KEEPALIVE | PADDING))
}
