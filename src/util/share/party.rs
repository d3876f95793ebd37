//! Who is charged for a request, and the accounts that the charge goes to.

use std::hash::{BuildHasher, Hash};
use std::net::{IpAddr, SocketAddr};
use std::sync::LazyLock;

/// The sender of a request, as far as shares go. It holds hashes, so it is small and cheap to copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Party {
    group: Group,
    address: Option<u32>,
    /// The client's port, which tells its TCP connections apart.
    connection: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Group {
    Verified(u32),
    /// The two transports are apart, so that forged datagrams cannot use up the share of TCP.
    UnverifiedUdp,
    UnverifiedTcp,
}

impl Party {
    /// The party of all requests that verify with one `credential`.
    pub fn verified(credential: impl Hash) -> Self {
        Self { group: Group::Verified(hash(credential)), address: None, connection: None }
    }

    /// The party of an unverified datagram from `client`.
    pub fn unverified_udp(client: SocketAddr) -> Self {
        Self { group: Group::UnverifiedUdp, address: None, connection: None }.at(client.ip())
    }

    /// The party of an unverified request on the TCP connection from `client`.
    pub fn unverified_tcp(client: SocketAddr) -> Self {
        Self { group: Group::UnverifiedTcp, address: None, connection: None }.on_connection(client)
    }

    /// This party's requests from `address`. An IPv6 host can pick any address in its /64, so the
    /// whole of that counts as one.
    pub fn at(self, address: IpAddr) -> Self {
        let network = match address.to_canonical() {
            IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
            address => address,
        };
        Self { address: Some(hash(network)), ..self }
    }

    /// This party's requests on the TCP connection from `client`.
    pub fn on_connection(self, client: SocketAddr) -> Self {
        Self { connection: Some(client.port()), ..self.at(client.ip()) }
    }

    /// This party's requests about one `subject`, which have the share of an address.
    pub fn about(self, subject: impl Hash) -> Self {
        Self { address: Some(hash((self.address, subject))), connection: None, ..self }
    }

    /// The party to charge for something that outlasts its connection.
    pub fn without_connection(self) -> Self {
        Self { connection: None, ..self }
    }

    pub fn is_verified(self) -> bool {
        matches!(self.group, Group::Verified(_))
    }

    /// Which of `count` buckets the party's credential or, if it is unverified, transport falls in.
    pub fn bucket(self, count: usize) -> usize {
        match self.group {
            Group::UnverifiedUdp => 0,
            Group::UnverifiedTcp => 1,
            Group::Verified(credential) => 2 + credential as usize % (count - 2),
        }
    }

    /// Every account that this party's charges go to, the narrowest first.
    pub(super) fn accounts(self) -> impl Iterator<Item = Account> {
        let connection = self.connection.map(|_| Account(Some(self)));
        let address = self.address.map(|_| self.address_account());
        let group = Account(Some(Self { address: None, connection: None, ..self }));
        let unverified = (!self.is_verified()).then_some(Account::UNVERIFIED);
        [connection, address, Some(group), unverified].into_iter().flatten()
    }

    pub(super) fn address_account(self) -> Account {
        Account(Some(self.without_connection()))
    }
}

/// A set of parties that has one share: a connection, an address, a credential, the unverified
/// requests on one transport, or all unverified requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Account(Option<Party>);

impl Account {
    pub(super) const UNVERIFIED: Self = Self(None);

    pub fn includes(self, party: Party) -> bool {
        party.accounts().any(|account| account == self)
    }

    /// The account's share of `whole`. Each narrower account gets less than the one that it is in,
    /// so one that has used up its share leaves some for its neighbours.
    pub(super) fn share_of(self, whole: usize) -> usize {
        const EIGHTHS: [usize; 4] = [6, 4, 2, 1];
        let depth = self.0.map_or(0, |party| {
            usize::from(!party.is_verified())
                + usize::from(party.address.is_some())
                + usize::from(party.connection.is_some())
        });
        (whole * EIGHTHS[depth] / 8).max(1)
    }
}

/// A hash with a random key, so that nobody can pick a value that collides with another's.
fn hash(value: impl Hash) -> u32 {
    static HASHER: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
    HASHER.hash_one(value) as u32
}
