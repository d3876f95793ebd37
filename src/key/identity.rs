//! Who a request is from, once its signature has verified.

use std::fmt;
use std::sync::Arc;

use crate::wire::Name;

/// The text that grants are matched against: a name in lower case, without its final dot.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identity(Arc<str>);

impl Identity {
    pub fn named(name: &Name) -> Self {
        Self(name.to_lowercase().to_string().into())
    }

    /// Takes back what [`Self::as_str`] gave.
    pub fn restore(text: &str) -> Self {
        Self(text.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The name that `self` stands for in a grant.
    pub fn own_name(&self) -> Option<Name> {
        self.0.parse().ok()
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
