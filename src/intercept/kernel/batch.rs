//! Changes to an nftables table of the `inet` family. Start at [`NftTable::change`].

use std::io::{self, Read};
use std::time::Duration;

use netlink_bindings::nftables::{SetFlags, SetelemListAttrs, TableFlags};
use socket2::{Domain, Socket, Type};

use super::attributes::Attributes;
use super::expression::{ANONYMOUS_MAP, Expression, KeyPart, NftVerdict, OctetMap};
use super::nftables;
use super::rule::NftRule;

/// The length of a netlink header.
const HEADER: usize = 16;

/// How many elements of a set fit in one netlink attribute.
const ELEMENTS_PER_MESSAGE: usize = 500;

/// A netfilter hook, and the kind of chain that is attached there.
#[derive(Clone, Copy)]
pub enum Hook {
    /// Where packets come out of the loopback device, before any other hook.
    LoopbackIngress,
    Prerouting,
    Input,
    Forward,
    Output,
    /// The output hook, with a chain that routes a packet again if its addresses change.
    OutputRoute,
    OutputNat,
    PostroutingNat,
}

/// The length of a key in octets. If it has several parts, each is padded to four.
pub fn key_len(key: &[KeyPart]) -> usize {
    match key {
        [KeyPart::Octet] => 1,
        [KeyPart::Port] => 2,
        _ => key.iter().map(|part| if matches!(part, KeyPart::Ipv6) { 16 } else { 4 }).sum(),
    }
}

/// How a set is filled.
#[derive(Clone, Copy)]
pub enum SetKind {
    /// By batches, to any size.
    Growing,
    /// By batches, up to this many elements. It is the quickest to look in.
    Bounded(usize),
    /// By rules too, up to [`MAX_DYNAMIC`] elements, which last this long.
    Dynamic(Duration),
}

/// The kernel's limit for a set that rules add to. With a limit of its own, a set would take all its
/// memory from the start, and the kernel would search all that each second.
pub const MAX_DYNAMIC: usize = 65_535;

/// A named list of rules. Without a hook and a priority, only other rules lead to it.
pub struct NftChain {
    pub name: String,
    pub hook: Option<(Hook, i32)>,
    pub rules: Vec<NftRule>,
}

impl NftChain {
    pub fn new(name: impl Into<String>, rules: Vec<NftRule>) -> Self {
        Self { name: name.into(), hook: None, rules }
    }

    pub fn at(self, hook: Hook, priority: i32) -> Self {
        Self { hook: Some((hook, priority)), ..self }
    }
}

/// A table's name, and the socket over which its changes go.
pub struct NftTable {
    pub name: String,
    /// This socket owns the table after [`NftBatch::add_owned_table`].
    socket: Socket,
}

impl NftTable {
    pub fn open(name: String) -> io::Result<Self> {
        let netfilter = Some(libc::NETLINK_NETFILTER.into());
        let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, netfilter)?;
        socket.set_nonblocking(true)?;
        Ok(Self { name, socket })
    }

    /// Makes all the changes that `fill` asks for, or none.
    pub fn change(&mut self, fill: impl FnOnce(&mut NftBatch<'_>)) -> io::Result<()> {
        let mut batch = NftBatch { table: &self.name, messages: Vec::new(), sets: 0 };
        batch.delimit(libc::NFNL_MSG_BATCH_BEGIN);
        fill(&mut batch);
        batch.delimit(libc::NFNL_MSG_BATCH_END);
        // A batch is one datagram, and a large one needs more than the default limit of the buffer.
        let size = batch.messages.len() + 4096;
        if rustix::net::sockopt::set_socket_send_buffer_size_force(&self.socket, size).is_err() {
            self.socket.set_send_buffer_size(size)?;
        }
        self.socket.send(&batch.messages)?;
        // The kernel has done its work by now, and has answered only the messages that failed.
        let mut answer = [0; HEADER + 4];
        let mut result = Ok(());
        loop {
            let error = match self.socket.read(&mut answer) {
                Ok(_) => {
                    let [.., a, b, c, d] = answer;
                    io::Error::from_raw_os_error(-i32::from_ne_bytes([a, b, c, d]))
                }
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    io::Error::other("the kernel has refused many of the changes")
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return result,
                Err(error) => return Err(error),
            };
            result = result.and(Err(error));
        }
    }

    /// The keys in a set. Before Linux 6.3, only a table's owner may read them.
    pub fn elements(&mut self, set: &str) -> io::Result<Vec<Vec<u8>>> {
        let mut request = NftBatch { table: &self.name, messages: Vec::new(), sets: 0 };
        request.message(libc::NFT_MSG_GETSETELEM, libc::NLM_F_DUMP, named(set));
        self.socket.send(&request.messages)?;
        let mut answer = vec![0; 32 << 10];
        let mut keys = Vec::new();
        loop {
            let len = self.socket.read(&mut answer)?;
            let mut rest = &answer[..len];
            while let Some(&[a, b, c, d, e, f]) = rest.first_chunk() {
                let len = u32::from_ne_bytes([a, b, c, d]) as usize;
                let (&first_word, attributes) = rest
                    .get(HEADER..len)
                    .and_then(<[u8]>::split_first_chunk)
                    .ok_or(io::ErrorKind::InvalidData)?;
                if let libc::NLMSG_DONE | libc::NLMSG_ERROR = u16::from_ne_bytes([e, f]).into() {
                    return match i32::from_ne_bytes(first_word) {
                        0 => Ok(keys),
                        error => Err(io::Error::from_raw_os_error(-error)),
                    };
                }
                keys.extend(nftables::keys_in(SetelemListAttrs::new(attributes)));
                rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
}

/// Changes to one table that take effect together.
pub struct NftBatch<'a> {
    table: &'a str,
    messages: Vec<u8>,
    /// How many sets have been added. Each needs an ID that is unique in the batch.
    sets: u32,
}

impl NftBatch<'_> {
    /// Makes a table that only this [`NftTable`] can change. The kernel deletes the table when that
    /// is dropped.
    pub fn add_owned_table(&mut self) {
        let owned = Attributes::new().number(2, TableFlags::Owner as u32);
        self.message(libc::NFT_MSG_NEWTABLE, libc::NLM_F_CREATE | libc::NLM_F_EXCL, owned);
    }

    pub fn add_table(&mut self) {
        self.message(libc::NFT_MSG_NEWTABLE, libc::NLM_F_CREATE, Attributes::new());
    }

    /// Deletes the table, if there is one.
    pub fn delete_table(&mut self) {
        self.add_table();
        self.message(libc::NFT_MSG_DELTABLE, 0, Attributes::new());
    }

    pub fn add_set(&mut self, name: &str, key: &[KeyPart], kind: SetKind) {
        let set = self.describe_set(name, key);
        let set = match kind {
            SetKind::Growing => set,
            SetKind::Bounded(size) => with_size(set, size),
            SetKind::Dynamic(timeout) => set
                .number(3, SetFlags::Eval as u32 | SetFlags::Timeout as u32)
                .octets(11, &(timeout.as_millis() as u64).to_be_bytes()),
        };
        self.message(libc::NFT_MSG_NEWSET, libc::NLM_F_CREATE, set);
    }

    /// Adds a map from priorities to verdicts. The chains that these name must exist.
    pub fn add_verdict_map(&mut self, name: &str, entries: &[(u32, NftVerdict)]) {
        let map = self.describe_set(name, &[KeyPart::Priority]);
        let map = map.number(3, SetFlags::Map as u32).number(6, libc::NFT_DATA_VERDICT);
        let map = in_host_order(map, MapSide::Keys);
        self.message(libc::NFT_MSG_NEWSET, libc::NLM_F_CREATE, with_size(map, entries.len()));
        let elements = entries.iter().map(|(key, verdict)| verdict.element(&key.to_ne_bytes()));
        self.change_elements(libc::NFT_MSG_NEWSETELEM, name, elements);
    }

    pub fn add_ports(&mut self, set: &str, ports: &[u16]) {
        let keys: Vec<_> = ports.iter().map(|port| port.to_be_bytes().into()).collect();
        self.add_elements(set, &keys);
    }

    pub fn add_elements(&mut self, set: &str, keys: &[Vec<u8>]) {
        let elements = keys.iter().map(|key| Attributes::new().value(1, key));
        self.change_elements(libc::NFT_MSG_NEWSETELEM, set, elements);
    }

    /// Deletes `keys`, each of which must be in the set.
    pub fn delete_elements(&mut self, set: &str, keys: &[Vec<u8>]) {
        let elements = keys.iter().map(|key| Attributes::new().value(1, key));
        self.change_elements(libc::NFT_MSG_DELSETELEM, set, elements);
    }

    pub fn clear_set(&mut self, set: &str) {
        self.message(libc::NFT_MSG_DELSETELEM, 0, named(set));
    }

    /// Adds `chain` without its rules, which may lead to chains that are not there yet.
    pub fn add_chain(&mut self, chain: &NftChain) {
        const INGRESS: i32 = 5;
        let mut attributes = Attributes::new().text(3, &chain.name);
        if let Some((hook, priority)) = chain.hook {
            let (kind, number) = match hook {
                Hook::LoopbackIngress => ("filter", INGRESS),
                Hook::Prerouting => ("filter", libc::NF_INET_PRE_ROUTING),
                Hook::Input => ("filter", libc::NF_INET_LOCAL_IN),
                Hook::Forward => ("filter", libc::NF_INET_FORWARD),
                Hook::Output => ("filter", libc::NF_INET_LOCAL_OUT),
                Hook::OutputRoute => ("route", libc::NF_INET_LOCAL_OUT),
                Hook::OutputNat => ("nat", libc::NF_INET_LOCAL_OUT),
                Hook::PostroutingNat => ("nat", libc::NF_INET_POST_ROUTING),
            };
            let mut place = Attributes::new().number(1, number as u32).number(2, priority as u32);
            if number == INGRESS {
                place = place.text(3, "lo");
            }
            attributes = attributes.text(7, kind).nested(4, &place);
        }
        self.message(libc::NFT_MSG_NEWCHAIN, libc::NLM_F_CREATE, attributes);
    }

    /// Adds `chain` with its rules. The chains that those lead to must exist.
    pub fn add_whole_chain(&mut self, chain: &NftChain) {
        self.add_chain(chain);
        self.set_rules(chain);
    }

    /// Replaces the rules that the kernel has for `chain`.
    pub fn set_rules(&mut self, chain: &NftChain) {
        self.message(libc::NFT_MSG_DELRULE, 0, named(&chain.name));
        for NftRule(expressions) in &chain.rules {
            let mut list = Vec::new();
            for Expression { name, mut attributes, map } in expressions.iter().cloned() {
                if let Some(map) = map {
                    self.add_anonymous_map(map);
                    attributes = attributes.number(4, self.sets);
                }
                list.push(Attributes::new().text(1, name).nested(2, &attributes));
            }
            let rule = named(&chain.name).list(4, &list);
            self.message(libc::NFT_MSG_NEWRULE, libc::NLM_F_CREATE | libc::NLM_F_APPEND, rule);
        }
    }

    fn add_anonymous_map(&mut self, OctetMap { value_type, elements }: OctetMap) {
        let flags = SetFlags::Anonymous as u32 | SetFlags::Constant as u32 | SetFlags::Map as u32;
        let map = self.describe_set(ANONYMOUS_MAP, &[KeyPart::Octet]);
        let mut map = map.number(3, flags).number(6, value_type).number(7, 4);
        if value_type == KeyPart::Priority as u32 {
            map = in_host_order(map, MapSide::Values);
        }
        self.message(libc::NFT_MSG_NEWSET, libc::NLM_F_CREATE, with_size(map, elements.len()));
        self.change_elements(libc::NFT_MSG_NEWSETELEM, ANONYMOUS_MAP, elements.into_iter());
    }

    /// Gives a new set the next ID, and returns the attributes that every set has.
    fn describe_set(&mut self, name: &str, key: &[KeyPart]) -> Attributes {
        let key_type = key.iter().fold(0, |key_type, &part| key_type << 6 | part as u32);
        self.sets += 1;
        named(name).number(4, key_type).number(5, key_len(key) as u32).number(10, self.sets)
    }

    /// Adds or deletes elements. The kernel goes by the ID of the last set only for an anonymous one.
    fn change_elements(&mut self, kind: i32, set: &str, all: impl Iterator<Item = Attributes>) {
        let flags = if kind == libc::NFT_MSG_NEWSETELEM { libc::NLM_F_CREATE } else { 0 };
        for elements in all.collect::<Vec<_>>().chunks(ELEMENTS_PER_MESSAGE) {
            self.message(kind, flags, named(set).number(4, self.sets).list(3, elements));
        }
    }

    /// Adds a message about the table, whose name is the first attribute of every kind.
    fn message(&mut self, kind: i32, flags: i32, attributes: Attributes) {
        let header = vec![libc::NFPROTO_INET as u8, 0, 0, 0];
        let payload = [header, Attributes::new().text(1, self.table).0, attributes.0].concat();
        self.frame(libc::NFNL_SUBSYS_NFTABLES << 8 | kind, flags, &payload);
    }

    fn delimit(&mut self, kind: i32) {
        self.frame(kind, 0, &[0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8]);
    }

    fn frame(&mut self, kind: i32, flags: i32, payload: &[u8]) {
        let sequence_and_port = [0; 8];
        self.messages.extend(((HEADER + payload.len()) as u32).to_ne_bytes());
        self.messages.extend((kind as u16).to_ne_bytes());
        self.messages.extend(((flags | libc::NLM_F_REQUEST) as u16).to_ne_bytes());
        self.messages.extend(sequence_and_port);
        self.messages.extend(payload);
    }
}

/// The attribute that names the set, or the rule's chain, that a message is about.
fn named(name: &str) -> Attributes {
    Attributes::new().text(2, name)
}

#[derive(Clone, Copy)]
enum MapSide {
    Keys = 0,
    Values = 1,
}

/// Leaves a note for `nft` that one side of `map` has priorities, which are in the host's byte order.
/// It would otherwise list them swapped, and a table that it has saved would mean something else.
fn in_host_order(map: Attributes, side: MapSide) -> Attributes {
    const USER_DATA: u16 = 13;
    const HOST_ORDER: [u8; 4] = 1_u32.to_ne_bytes();
    map.octets(USER_DATA, &[&[side as u8, HOST_ORDER.len() as u8][..], &HOST_ORDER].concat())
}

/// Bounds a set, for which the kernel then picks its quickest kind of table.
fn with_size(set: Attributes, size: usize) -> Attributes {
    set.nested(9, &Attributes::new().number(1, size as u32))
}
