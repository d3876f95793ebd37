//! The netlink attributes of a message to nftables.
//!
//! The bindings lack some attributes and misnumber others, so all are written from the numbers in the
//! kernel's `nf_tables.h`.

use netlink_bindings::utils;

/// A list of attributes, as it goes to the kernel. Each method adds the one with the number `kind`.
#[derive(Clone, Default)]
pub(super) struct Attributes(pub(super) Vec<u8>);

impl Attributes {
    pub(super) fn new() -> Self {
        Self::default()
    }

    pub(super) fn octets(mut self, kind: u16, octets: &[u8]) -> Self {
        utils::push_header(&mut self.0, kind, octets.len() as u16);
        self.0.extend(octets);
        utils::align(&mut self.0);
        self
    }

    pub(super) fn number(self, kind: u16, number: u32) -> Self {
        self.octets(kind, &number.to_be_bytes())
    }

    pub(super) fn text(self, kind: u16, text: &str) -> Self {
        self.octets(kind, &[text.as_bytes(), &[0]].concat())
    }

    /// Adds a constant, such as a key or the operand of a comparison.
    pub(super) fn value(self, kind: u16, value: &[u8]) -> Self {
        self.nested(kind, &Self::new().octets(1, value))
    }

    pub(super) fn nested(self, kind: u16, inner: &Self) -> Self {
        self.octets(kind | libc::NLA_F_NESTED as u16, &inner.0)
    }

    pub(super) fn list(self, kind: u16, items: &[Self]) -> Self {
        self.nested(kind, &items.iter().fold(Self::new(), |list, item| list.nested(1, item)))
    }
}
