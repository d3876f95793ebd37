//! The sets that the rules look packets up in, and the form of their elements.

use std::collections::BTreeSet;
use std::io;
use std::marker::PhantomData;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::kernel::{
    Endpoint, Family, KeyPart, Netlink, NftBatch, NftTable, Protocol, SetKind, TcpConnection,
    key_len, nftables,
};
use crate::proxy::Transport;
use crate::upstream::paths::ClientPath;

/// The server's ports, for as long as the proxy shows that it works. Nothing is redirected without.
pub(super) const LEASE: &str = "lease";

/// The UDP ports from which the proxy sends to the server.
pub(super) const UPSTREAM_PORTS: &str = "uplinks";

/// The server's ports, once the proxy has been told to stop.
pub(super) const STOPPING: &str = "stopping";

/// The server's ports, in the table of `upstream.fail_closed`.
pub(super) const CLOSED_PORTS: &str = "ports";

/// The server's ports, once the proxy has made way for a successor.
pub(super) const DRAINING: &str = "draining";

/// The endpoints whose traffic is redirected to the proxy.
pub(super) const SERVED: Set<Endpoint> = Set::fixed(["served4", "served6"]);

/// The addresses of the endpoints in [`SERVED`], up to [`MAX_ADDRESSES`]. Queries to any others do not
/// go direct.
pub(super) const ADDRESSES: Set<IpAddr> =
    Set::new(["addresses4", "addresses6"], SetKind::Bounded(MAX_ADDRESSES));
pub(super) const MAX_ADDRESSES: usize = 16_384;

/// The endpoints whose new requests and connections go to the server, while the proxy starts or
/// stops.
pub(super) const HANDOVER: Set<Endpoint> = Set::fixed(["handover4", "handover6"]);

/// The endpoints that the server had until it exited. They answer as closed ports until the proxy
/// serves them again.
pub(super) const VACANT: Set<Endpoint> = Set::fixed(["vacant4", "vacant6"]);

/// The clients that are left to the server, because the host drops the proxy's traffic for them.
pub(super) const BLOCKED: Set<ClientPath> = Set::fixed(["blocked4", "blocked6"]);

/// The endpoints of other programs, which are neither redirected nor closed.
pub(super) const OTHERS: Set<Endpoint> = Set::fixed(["others4", "others6"]);

/// The TCP connections at the server's endpoints that are not this proxy's.
pub(super) const FOREIGN: Set<TcpConnection> = Set::dynamic(["foreign4", "foreign6"], 24 * 3600);

/// The TCP connections that a proxy which stops has yet to finish, with clients and with the server.
pub(super) const OWN: Set<TcpConnection> = Set::dynamic(["own4", "own6"], 24 * 3600);

/// The ends of the UDP requests that the server has lately sent from the port that it listens on.
pub(super) const ASKED: Set<TcpConnection> = Set::dynamic(["asked4", "asked6"], 30);

/// The clients that have sent from one of [`UPSTREAM_PORTS`] since the proxy began to drain.
pub(super) const SHARING_PORT: Set<SocketAddr> = Set::dynamic(["sharing4", "sharing6"], 60);

/// The endpoints that have lately had a request which the host's connection tracking has followed.
pub(super) const TRACKED: Set<Endpoint> = Set::dynamic(["tracked4", "tracked6"], 10);

/// The endpoints that have lately had a request which a `notrack` rule has matched.
pub(super) const UNTRACKED: Set<Endpoint> = Set::dynamic(["untracked4", "untracked6"], 10);

/// The addresses and protocols for which NAT has sent a request elsewhere.
pub(super) const DIVERTED: Set<(IpAddr, Protocol)> = Set::dynamic(["diverted4", "diverted6"], 60);

/// The addresses and protocols in [`DIVERTED`] that get requests all the same.
pub(super) const REACHED: Set<(IpAddr, Protocol)> = Set::dynamic(["reached4", "reached6"], 60);

/// A pair of sets, one for each family.
pub(super) struct Set<T> {
    names: [&'static str; 2],
    kind: SetKind,
    element: PhantomData<T>,
}

impl<T: Element> Set<T> {
    const fn new(names: [&'static str; 2], kind: SetKind) -> Self {
        Self { names, kind, element: PhantomData }
    }

    const fn fixed(names: [&'static str; 2]) -> Self {
        Self::new(names, SetKind::Growing)
    }

    const fn dynamic(names: [&'static str; 2], seconds: u64) -> Self {
        Self::new(names, SetKind::Dynamic(Duration::from_secs(seconds)))
    }

    pub(super) fn of(&self, family: Family) -> &'static str {
        self.names[family as usize]
    }

    pub(super) fn declare(&self, batch: &mut NftBatch<'_>) {
        for (family, address) in [(Family::V4, KeyPart::Ipv4), (Family::V6, KeyPart::Ipv6)] {
            batch.add_set(self.of(family), &T::parts(address), self.kind);
        }
    }

    pub(super) fn add<'a>(&self, batch: &mut NftBatch<'_>, all: impl IntoIterator<Item = &'a T>) {
        self.by_family(all).iter().for_each(|(set, keys)| batch.add_elements(set, keys));
    }

    /// Deletes elements, each of which must be in the set.
    pub(super) fn delete(&self, batch: &mut NftBatch<'_>, all: &BTreeSet<T>) {
        self.by_family(all).iter().for_each(|(set, keys)| batch.delete_elements(set, keys));
    }

    pub(super) fn clear(&self, batch: &mut NftBatch<'_>) {
        self.names.iter().for_each(|set| batch.clear_set(set));
    }

    /// Makes `wanted` the elements of the set, which the proxy knows to be `current`.
    pub(super) fn replace(
        &self,
        table: &mut NftTable,
        current: &mut BTreeSet<T>,
        wanted: BTreeSet<T>,
    ) -> io::Result<()> {
        if wanted != *current {
            table.change(|batch| {
                self.clear(batch);
                self.add(batch, &wanted);
            })?;
            *current = wanted;
        }
        Ok(())
    }

    /// The elements that `table` has in this set. There are none if there is no such table or set.
    pub(super) fn read(&self, netlink: &mut Netlink, table: &str) -> io::Result<Vec<T>> {
        self.read_with(|set| nftables::elements(netlink, table, set))
    }

    pub(super) fn read_with(
        &self,
        mut keys_in: impl FnMut(&str) -> io::Result<Vec<Vec<u8>>>,
    ) -> io::Result<Vec<T>> {
        let mut all = Vec::new();
        for family in Family::BOTH {
            let keys = keys_in(self.of(family))?;
            all.extend(keys.iter().filter_map(|key| T::decode(&mut KeyReader { family, key })));
        }
        Ok(all)
    }

    /// Encodes elements for the set of each family. The length of a key shows which that is.
    fn by_family<'a>(&self, all: impl IntoIterator<Item = &'a T>) -> [(&str, Vec<Vec<u8>>); 2] {
        let v4_len = key_len(&T::parts(KeyPart::Ipv4));
        let (v4, v6) = all.into_iter().map(T::encode).partition(|key| key.len() == v4_len);
        [(self.of(Family::V4), v4), (self.of(Family::V6), v6)]
    }
}

/// What a [`Set`] can hold. Each part of a key is padded to four octets.
pub(super) trait Element: PartialEq + Sized + 'static {
    fn parts(address: KeyPart) -> Vec<KeyPart>;
    fn encode(&self) -> Vec<u8>;
    fn decode(key: &mut KeyReader<'_>) -> Option<Self>;
}

impl Element for IpAddr {
    fn parts(address: KeyPart) -> Vec<KeyPart> {
        vec![address]
    }

    fn encode(&self) -> Vec<u8> {
        match self {
            Self::V4(address) => address.octets().into(),
            Self::V6(address) => address.octets().into(),
        }
    }

    fn decode(reader: &mut KeyReader<'_>) -> Option<Self> {
        let family = reader.family;
        family.address(reader.take(family.address_len())?)
    }
}

impl Element for SocketAddr {
    fn parts(address: KeyPart) -> Vec<KeyPart> {
        vec![address, KeyPart::Port]
    }

    fn encode(&self) -> Vec<u8> {
        [&self.ip().encode()[..], &self.port().to_be_bytes(), &[0, 0]].concat()
    }

    fn decode(reader: &mut KeyReader<'_>) -> Option<Self> {
        let address = IpAddr::decode(reader)?;
        Some(Self::new(address, u16::from_be_bytes(*reader.take(4)?.first_chunk()?)))
    }
}

impl Element for (IpAddr, Protocol) {
    fn parts(address: KeyPart) -> Vec<KeyPart> {
        vec![address, KeyPart::Protocol]
    }

    fn encode(&self) -> Vec<u8> {
        [self.0.encode(), vec![self.1 as u8, 0, 0, 0]].concat()
    }

    fn decode(reader: &mut KeyReader<'_>) -> Option<Self> {
        Some((IpAddr::decode(reader)?, reader.protocol()?))
    }
}

impl Element for Endpoint {
    fn parts(address: KeyPart) -> Vec<KeyPart> {
        vec![address, KeyPart::Port, KeyPart::Protocol]
    }

    fn encode(&self) -> Vec<u8> {
        [self.address.encode(), vec![self.protocol as u8, 0, 0, 0]].concat()
    }

    fn decode(reader: &mut KeyReader<'_>) -> Option<Self> {
        Some(Self { address: SocketAddr::decode(reader)?, protocol: reader.protocol()? })
    }
}

impl Element for ClientPath {
    fn parts(address: KeyPart) -> Vec<KeyPart> {
        vec![address, KeyPart::Port, KeyPart::Protocol, address]
    }

    fn encode(&self) -> Vec<u8> {
        [endpoint_of(self).encode(), self.client.encode()].concat()
    }

    fn decode(reader: &mut KeyReader<'_>) -> Option<Self> {
        Some(path_to(Endpoint::decode(reader)?, IpAddr::decode(reader)?))
    }
}

/// The `local` end is the server's.
impl Element for TcpConnection {
    fn parts(address: KeyPart) -> Vec<KeyPart> {
        SocketAddr::parts(address).repeat(2)
    }

    fn encode(&self) -> Vec<u8> {
        [self.local.encode(), self.remote.encode()].concat()
    }

    fn decode(reader: &mut KeyReader<'_>) -> Option<Self> {
        Some(Self { local: SocketAddr::decode(reader)?, remote: SocketAddr::decode(reader)? })
    }
}

/// What is left to read of an element's key.
pub(super) struct KeyReader<'a> {
    family: Family,
    key: &'a [u8],
}

impl<'a> KeyReader<'a> {
    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.key.split_off(..len)
    }

    fn protocol(&mut self) -> Option<Protocol> {
        let number = self.take(4)?[0];
        Protocol::BOTH.into_iter().find(|&protocol| protocol as u8 == number)
    }
}

pub(super) fn endpoint_of(path: &ClientPath) -> Endpoint {
    let protocol = match path.transport {
        Transport::Udp => Protocol::Udp,
        Transport::Tcp => Protocol::Tcp,
    };
    Endpoint { address: path.server, protocol }
}

pub(super) fn path_to(Endpoint { address, protocol }: Endpoint, client: IpAddr) -> ClientPath {
    ClientPath { client, server: address, transport: transport_of(protocol) }
}

pub(super) fn transport_of(protocol: Protocol) -> Transport {
    match protocol {
        Protocol::Udp => Transport::Udp,
        Protocol::Tcp => Transport::Tcp,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_has_the_layout_that_the_rules_load_and_is_read_back() {
        let path = ClientPath {
            client: [10, 0, 0, 9].into(),
            server: ([192, 0, 2, 1], 53).into(),
            transport: Transport::Tcp,
        };
        let key = path.encode();
        assert_eq!(key, [192, 0, 2, 1, 0, 53, 0, 0, 6, 0, 0, 0, 10, 0, 0, 9]);
        let read = |key| ClientPath::decode(&mut KeyReader { family: Family::V4, key });
        assert_eq!((read(&key), read(&key[..15])), (Some(path), None));
    }
}
