//! Changes to an nftables table of the `inet` family. Start at [`NftBatch`].

use std::io::{self, Read};
use std::time::Duration;

use netlink_bindings::nftables::{SetFlags, SetelemListAttrs, TableFlags};
use netlink_bindings::utils;
use socket2::{Domain, Socket, Type};

use super::expression::{ANONYMOUS_MAP, Attributes, Expression, NftVerdict, OctetMap};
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

/// A part of a set's key. Its number tells `nft list` how to print it.
#[derive(Clone, Copy)]
pub enum KeyPart {
    Octet = 4,
    Ipv4 = 7,
    Ipv6 = 8,
    Protocol = 12,
    Port = 13,
    Priority = 23,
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

/// The socket over which batches go. It owns the tables that [`NftBatch::add_owned_table`] makes.
pub struct NftSocket(Socket);

impl NftSocket {
    pub fn open() -> io::Result<Self> {
        let netfilter = Some(libc::NETLINK_NETFILTER.into());
        let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, netfilter)?;
        socket.set_nonblocking(true)?;
        Ok(Self(socket))
    }

    /// Makes all the changes of `batch`, or none.
    pub fn commit(&mut self, mut batch: NftBatch<'_>) -> io::Result<()> {
        batch.delimit(libc::NFNL_MSG_BATCH_END);
        // A batch is one datagram, and a large one needs more than the default limit of the buffer.
        let size = batch.messages.len() + 4096;
        if rustix::net::sockopt::set_socket_send_buffer_size_force(&self.0, size).is_err() {
            self.0.set_send_buffer_size(size)?;
        }
        self.0.send(&batch.messages)?;
        // The kernel has done its work by now, and has answered only the messages that failed.
        let mut answer = [0; HEADER + 4];
        let mut result = Ok(());
        loop {
            let error = match self.0.read(&mut answer) {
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
    pub fn elements(&mut self, table: &str, set: &str) -> io::Result<Vec<Vec<u8>>> {
        let mut request = NftBatch { table, messages: Vec::new(), sets: 0 };
        request.message(libc::NFT_MSG_GETSETELEM, libc::NLM_F_DUMP, |list| {
            list.text(2, set);
        });
        self.0.send(&request.messages)?;
        let mut answer = vec![0; 32 << 10];
        let mut keys = Vec::new();
        loop {
            let len = self.0.read(&mut answer)?;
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

/// Changes to one table that take effect together, when [`NftSocket::commit`] gets them.
pub struct NftBatch<'a> {
    table: &'a str,
    messages: Vec<u8>,
    /// How many sets have been added. Each needs an ID that is unique in the batch.
    sets: u32,
}

impl<'a> NftBatch<'a> {
    pub fn new(table: &'a str) -> Self {
        let mut batch = Self { table, messages: Vec::new(), sets: 0 };
        batch.delimit(libc::NFNL_MSG_BATCH_BEGIN);
        batch
    }

    /// Makes a table that only the socket which commits this can change. The kernel deletes the table
    /// when that socket closes.
    pub fn add_owned_table(&mut self) {
        self.message(libc::NFT_MSG_NEWTABLE, libc::NLM_F_CREATE | libc::NLM_F_EXCL, |table| {
            table.number(2, TableFlags::Owner as u32);
        });
    }

    pub fn add_table(&mut self) {
        self.message(libc::NFT_MSG_NEWTABLE, libc::NLM_F_CREATE, |_| ());
    }

    /// Deletes the table, if there is one.
    pub fn delete_table(&mut self) {
        self.add_table();
        self.message(libc::NFT_MSG_DELTABLE, 0, |_| ());
    }

    pub fn add_set(&mut self, name: &str, key: &[KeyPart], kind: SetKind) {
        self.declare_set(name, key, |set| match kind {
            SetKind::Growing => {}
            SetKind::Bounded(size) => expect_size(set, size),
            SetKind::Dynamic(timeout) => {
                set.number(3, SetFlags::Eval as u32 | SetFlags::Timeout as u32);
                set.octets(11, &(timeout.as_millis() as u64).to_be_bytes());
            }
        });
    }

    /// Adds a map from priorities to verdicts. The chains that these name must exist.
    pub fn add_verdict_map(&mut self, name: &str, entries: &[(u32, NftVerdict)]) {
        self.declare_set(name, &[KeyPart::Priority], |map| {
            map.number(3, SetFlags::Map as u32).number(6, libc::NFT_DATA_VERDICT);
            expect_size(map, entries.len());
        });
        self.elements(libc::NFT_MSG_NEWSETELEM, name, entries, |(key, verdict), element| {
            verdict.encode(2, element.value(1, &key.to_ne_bytes()));
        });
    }

    pub fn add_elements(&mut self, set: &str, keys: &[Vec<u8>]) {
        self.elements(libc::NFT_MSG_NEWSETELEM, set, keys, |key, element| {
            element.value(1, key);
        });
    }

    /// Deletes `keys`, each of which must be in the set.
    pub fn delete_elements(&mut self, set: &str, keys: &[Vec<u8>]) {
        self.elements(libc::NFT_MSG_DELSETELEM, set, keys, |key, element| {
            element.value(1, key);
        });
    }

    pub fn clear_set(&mut self, set: &str) {
        self.message(libc::NFT_MSG_DELSETELEM, 0, |list| {
            list.text(2, set);
        });
    }

    /// Adds `chain` without its rules, which may lead to chains that are not there yet.
    pub fn add_chain(&mut self, chain: &NftChain) {
        const INGRESS: i32 = 5;
        self.message(libc::NFT_MSG_NEWCHAIN, libc::NLM_F_CREATE, |out| {
            out.text(3, &chain.name);
            let Some((hook, priority)) = chain.hook else { return };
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
            out.text(7, kind).nested(4, |place| {
                place.number(1, number as u32).number(2, priority as u32);
                if number == INGRESS {
                    place.text(3, "lo");
                }
            });
        });
    }

    /// Adds `chain` with its rules. The chains that those lead to must exist.
    pub fn add_whole_chain(&mut self, chain: &NftChain) {
        self.add_chain(chain);
        self.set_rules(chain);
    }

    /// Replaces the rules that the kernel has for `chain`.
    pub fn set_rules(&mut self, chain: &NftChain) {
        self.message(libc::NFT_MSG_DELRULE, 0, |rule| {
            rule.text(2, &chain.name);
        });
        for NftRule(expressions) in &chain.rules {
            for expression in expressions {
                if let Expression::Map(entries) = expression {
                    self.add_anonymous_map(entries);
                }
            }
            let map_id = self.sets;
            self.message(libc::NFT_MSG_NEWRULE, libc::NLM_F_CREATE | libc::NLM_F_APPEND, |rule| {
                rule.text(2, &chain.name).nested(4, |list| {
                    expressions.iter().for_each(|expression| expression.encode(map_id, list));
                });
            });
        }
    }

    fn add_anonymous_map(&mut self, map: &OctetMap) {
        const ADD: i32 = libc::NFT_MSG_NEWSETELEM;
        let flags = SetFlags::Anonymous as u32 | SetFlags::Constant as u32 | SetFlags::Map as u32;
        let (kind, len) = match map {
            OctetMap::Priorities(entries) => (KeyPart::Priority as u32, entries.len()),
            OctetMap::Verdicts(entries) => (libc::NFT_DATA_VERDICT, entries.len()),
        };
        self.declare_set(ANONYMOUS_MAP, &[KeyPart::Octet], |set| {
            expect_size(set.number(3, flags).number(6, kind).number(7, 4), len);
        });
        match map {
            OctetMap::Priorities(all) => {
                self.elements(ADD, ANONYMOUS_MAP, all, |(key, value), out| {
                    out.value(1, &[*key]).value(2, &value.to_ne_bytes());
                })
            }
            OctetMap::Verdicts(all) => {
                self.elements(ADD, ANONYMOUS_MAP, all, |(key, verdict), out| {
                    verdict.encode(2, out.value(1, &[*key]));
                })
            }
        }
    }

    fn declare_set(&mut self, name: &str, key: &[KeyPart], more: impl FnOnce(&mut Attributes<'_>)) {
        let kind = key.iter().fold(0, |kind, &part| kind << 6 | part as u32);
        let len = match key {
            [KeyPart::Octet] => 1,
            [KeyPart::Port] => 2,
            _ => key.iter().map(|part| if matches!(part, KeyPart::Ipv6) { 16 } else { 4 }).sum(),
        };
        self.sets += 1;
        let id = self.sets;
        self.message(libc::NFT_MSG_NEWSET, libc::NLM_F_CREATE, |set| {
            more(set.text(2, name).number(4, kind).number(5, len).number(10, id));
        });
    }

    /// Adds or deletes elements. The kernel goes by the ID of the last set only for an anonymous one.
    fn elements<T>(
        &mut self,
        kind: i32,
        set: &str,
        elements: &[T],
        encode: impl Fn(&T, &mut Attributes<'_>),
    ) {
        let flags = if kind == libc::NFT_MSG_NEWSETELEM { libc::NLM_F_CREATE } else { 0 };
        let id = self.sets;
        for elements in elements.chunks(ELEMENTS_PER_MESSAGE) {
            self.message(kind, flags, |list| {
                list.text(2, set).number(4, id).nested(3, |list| {
                    for element in elements {
                        list.nested(1, |out| encode(element, out));
                    }
                });
            });
        }
    }

    /// Adds a message about the table, whose name is the first attribute of every kind.
    fn message(&mut self, kind: i32, flags: i32, fill: impl FnOnce(&mut Attributes<'_>)) {
        let kind = libc::NFNL_SUBSYS_NFTABLES << 8 | kind;
        let table = self.table;
        let header = [libc::NFPROTO_INET as u8, 0, 0, 0];
        self.frame(kind, flags, header, |out| fill(out.text(1, table)));
    }

    fn delimit(&mut self, kind: i32) {
        self.frame(kind, 0, [0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8], |_| ());
    }

    fn frame(
        &mut self,
        kind: i32,
        flags: i32,
        header: [u8; 4],
        fill: impl FnOnce(&mut Attributes<'_>),
    ) {
        let start = self.messages.len();
        let out = &mut self.messages;
        let length = [0; 4];
        let sequence_and_port = [0; 8];
        out.extend(length);
        out.extend((kind as u16).to_ne_bytes());
        out.extend(((flags | libc::NLM_F_REQUEST) as u16).to_ne_bytes());
        out.extend(sequence_and_port);
        out.extend(header);
        fill(&mut Attributes(out));
        utils::align(out);
        let length = (out.len() - start) as u32;
        out[start..][..4].copy_from_slice(&length.to_ne_bytes());
    }
}

/// Bounds a set, for which the kernel then picks its quickest kind of table.
fn expect_size(set: &mut Attributes<'_>, size: usize) {
    set.nested(9, |description| {
        description.number(1, size as u32);
    });
}
