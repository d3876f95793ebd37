//! Zone transfers: finding a stream's end, and splitting a message to make room for a signature.

use crate::proxy::failure::{Failure, UpstreamError};
use crate::util::time::Serial;
use crate::wire::{Error, Frames, Header, Message, Rcode, Record, Section, Type};

/// Finds the last message of a transfer. Only the SOA records tell where a transfer ends (RFC 5936
/// section 2.2, RFC 1995 section 4).
#[derive(Clone, Copy)]
pub(super) enum TransferTracker {
    /// No record has arrived yet. `client` is the serial that an IXFR client has.
    Start {
        client: Option<Serial>,
    },
    /// The first SOA of an IXFR has arrived. The next record decides the transfer's form.
    Undecided {
        newest: Serial,
        client: Serial,
    },
    /// The transfer is of a whole zone, which the next SOA closes.
    Whole,
    /// The records are the deletions of one difference. The next SOA opens its additions.
    Deleting {
        newest: Serial,
    },
    /// The records are additions. The next SOA opens another difference or, if it is the newest,
    /// closes the stream.
    Adding {
        newest: Serial,
    },
    Ended,
}

impl TransferTracker {
    pub(super) fn new(request: &Message<'_>) -> Self {
        let incremental =
            request.head.question.as_ref().is_some_and(|question| question.qtype == Type::IXFR);
        let soa = request
            .section(Section::Authority)
            .find(|record| incremental && record.rtype == Type::SOA);
        Self::Start { client: soa.and_then(|soa| soa.serial().ok()) }
    }

    /// Takes the next message of the stream, and returns whether that ends the transfer.
    pub(super) fn is_last(&mut self, message: &Message<'_>) -> Result<bool, Error> {
        for record in message.section(Section::Answer) {
            *self = self.after((record.rtype == Type::SOA).then(|| record.serial()).transpose()?);
        }
        Ok(match *self {
            Self::Start { .. } | Self::Ended => true,
            _ if message.header().flags.rcode() != Rcode::NOERROR => true,
            // A lone SOA says "up to date", unless the server sends one record a message.
            Self::Undecided { newest, client } => !newest.is_after(client),
            Self::Whole | Self::Deleting { .. } | Self::Adding { .. } => false,
        })
    }

    /// The state after one more record. `soa` is the record's serial, if it is an SOA.
    fn after(self, soa: Option<Serial>) -> Self {
        match (self, soa) {
            (Self::Start { client: Some(client) }, Some(newest)) => {
                Self::Undecided { newest, client }
            }
            (Self::Start { client: None }, Some(_)) | (Self::Undecided { .. }, None) => Self::Whole,
            (Self::Start { .. }, None) | (Self::Whole, Some(_)) => Self::Ended,
            (Self::Undecided { newest, .. } | Self::Adding { newest }, Some(serial)) => {
                if serial == newest { Self::Ended } else { Self::Deleting { newest } }
            }
            (Self::Deleting { newest }, Some(_)) => Self::Adding { newest },
            (unchanged, _) => unchanged,
        }
    }
}

/// Spreads `message` over unsigned messages of at most `room` octets, each under `header`.
///
/// The first part keeps the question, the OPT record and its octets as they were.
pub(super) fn split(message: &Message<'_>, header: Header, room: usize) -> Result<Frames, Failure> {
    let opt_len = message.opt.map_or(0, |opt| opt.as_bytes().len());
    let stays = |record: &Record<'_>| record.rtype == Type::OPT || record.end() + opt_len <= room;
    let mut parts = Frames::default();
    let mut builder = parts.builder(header);
    builder.copy_filtered(message, stays).map_err(UpstreamError::from)?;
    if builder.len() > room {
        return Err(Failure::RecordTooLarge);
    }
    builder.commit();

    // Few records are left over, unless they are large: one message each is simple and enough.
    for record in message.records().filter(|record| !stays(record)) {
        let mut builder = parts.builder(header);
        builder.copy_record(&record).map_err(UpstreamError::from)?;
        if builder.len() > room {
            return Err(Failure::RecordTooLarge);
        }
        builder.commit();
    }
    Ok(parts)
}
