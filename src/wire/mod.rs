//! DNS messages as bytes.
//!
//! A relayed message is never decoded and encoded again, since that changes compression and
//! case. [`Message`] finds offsets in borrowed bytes, and [`MessageBuilder`] copies ranges of them.
//!
//! Start at [`Message::scan`] for reading, and at [`Frames::builder`] for writing.

mod builder;
mod codes;
mod edns;
mod header;
mod message;
mod name;
mod name_octets;
mod presentation;
mod proxy_header;
mod reader;
mod record;
mod tkey;

pub use builder::{Frames, MessageBuilder};
pub use codes::{Class, Opcode, Rcode, Type};
pub use edns::{Edns, ExtendedError, keepalive_option, padding_option};
pub use header::{Flags, Header, Section};
pub use message::{Head, Message, Question};
pub use name::Name;
pub use presentation::write_data;
pub use proxy_header::{ProxyHeader, ProxyHeaderError};
pub use reader::Reader;
pub use record::Record;
pub use tkey::{Mode, Tkey};

/// The longest message, in octets, that TCP's length prefix can announce.
pub const MAX_MESSAGE: usize = 65_535;

/// The longest message, in octets, that a UDP datagram carries over IPv4.
pub const MAX_DATAGRAM: usize = 65_507;

/// Why bytes are not a DNS message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("it ends in the middle of a field")]
    Short,
    #[error("a name is over 255 octets or has an unknown label type")]
    BadName,
    #[error("a compression pointer does not lead back to an earlier name")]
    BadPointer,
    #[error("its signature is not the one last record of the additional section")]
    MisplacedSignature,
    #[error("octets follow its signature")]
    AfterSignature,
    #[error("its {0} record is repeated, misplaced or unreadable")]
    BadRecord(Type),
    #[error("a TKEY query needs one question and one readable TKEY with a TTL of 0")]
    TkeyQuery,
    #[error("an UPDATE or NOTIFY needs the zone's own class, not ANY or NONE")]
    MetaClass,
}
