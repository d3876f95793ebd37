//! Where an update was sent, and what follows from that for a copy that is sent elsewhere.
//!
//! One signed update can be meant for two views or two servers. It can also be replayed to another
//! address of the zone that has it already. Start at [`UpdateTarget::is_same_as`] and
//! [`UpdateTarget::independence_from`]; where neither says yes, the proxy cannot tell which it is.

use crate::util::time::Timestamp;

/// A short digest that is the same on every replica.
pub type TargetTag = [u8; 8];

/// What the proxy knows of the zone that an update reaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UpdateTarget {
    /// Equal tags mean one server. One server can have several, as when it has several addresses.
    pub server: TargetTag,
    /// All that the server can choose a view by: the addresses that it sees, and the key's name.
    pub path: TargetTag,
    /// The view that holds the zone, if `named.conf` leaves no doubt.
    pub view: Option<ViewTag>,
    pub role: ServerRole,
    /// Whether the proxy runs in place, and so is the only one before its server.
    pub is_in_place: bool,
    /// When the update arrived.
    pub arrived: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ViewTag {
    /// The names of all the server's views. A view that has been renamed is not another view.
    pub all: TargetTag,
    pub name: TargetTag,
}

/// What the server does with an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(u8)]
pub enum ServerRole {
    Unknown = 0,
    /// It applies the update itself, as `named.conf` shows.
    Primary = 1,
    /// It may send the update on to a primary, with the client's own signature.
    Forwarder = 2,
}

/// Why an earlier copy of an update does not stand for a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Independence {
    OtherServer,
    OtherView,
}

impl UpdateTarget {
    /// Whether the answer to a copy that went to `first` is true here too.
    pub fn is_same_as(&self, first: &Self) -> bool {
        let is_same_view = self.view.is_some() && self.view == first.view;
        self.server == first.server && (self.path == first.path || is_same_view)
    }

    /// Whether the update may go here although a copy went to `first`, and why. `is_answered` is about
    /// that copy, and `started` is when this proxy started.
    pub fn independence_from(
        &self,
        first: &Self,
        is_answered: bool,
        started: Timestamp,
    ) -> Option<Independence> {
        // A secondary waits for its primary, so the primary's copy must not wait for the secondary.
        let is_forwarded = first.role == ServerRole::Forwarder && !is_answered;
        // The first copy may yet be refused and forgotten. Another replica would then take a replay
        // of this one for new, so where there can be replicas, this one waits.
        let are_primaries = [self.role, first.role] == [ServerRole::Primary; 2]
            && (is_answered || self.is_in_place);
        if self.server != first.server {
            // A server that comes back in a new container has a new tag and its old zones. Only a
            // proxy that was running at the time knows that the first copy went to another server.
            let was_running = started <= first.arrived;
            let are_in_place = self.is_in_place && first.is_in_place;
            let is_independent = was_running && (is_forwarded || are_primaries && are_in_place);
            return is_independent.then_some(Independence::OtherServer);
        }
        let ours = self.view?;
        let theirs = first.view?;
        let is_other_view = ours.all == theirs.all && !self.is_same_as(first);
        (is_other_view && (is_forwarded || are_primaries)).then_some(Independence::OtherView)
    }

    /// The form in which replicas share a target.
    pub fn to_bytes(self) -> Vec<u8> {
        let flags = [self.role as u8, self.is_in_place.into()];
        let mut bytes =
            [&self.server[..], &self.path, &self.arrived.to_be_bytes(), &flags].concat();
        bytes.extend(self.view.iter().flat_map(|view| [view.all, view.name]).flatten());
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (&server, rest) = bytes.split_first_chunk()?;
        let (&path, rest) = rest.split_first_chunk()?;
        let (&arrived, rest) = rest.split_first_chunk()?;
        let (&[role, is_in_place], rest) = rest.split_first_chunk()?;
        let view = match *rest.as_chunks().0 {
            [all, name, ..] => Some(ViewTag { all, name }),
            _ => None,
        };
        Some(Self {
            server,
            path,
            view,
            role: ServerRole::from_repr(role)?,
            is_in_place: is_in_place != 0,
            arrived: Timestamp::from_be_bytes(arrived),
        })
    }
}
