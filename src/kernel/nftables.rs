//! Tables, chains and sets of nftables, all in the `inet` family. Start at [`NftBatch`], which
//! makes changes. The free functions only read.

use std::ffi::{CStr, CString};
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use netlink_bindings::nftables::{Chained, Nfgenmsg, Request, SetFlags, TableFlags};

use super::rule::NftRule;
use super::{Netlink, os_error};

const INET: Nfgenmsg =
    Nfgenmsg { nfgen_family: libc::NFPROTO_INET as u8, version: 0, _res_id_be: 0 };

/// How many elements of a set fit in one netlink attribute.
pub const ELEMENTS_PER_MESSAGE: usize = 1000;

/// A netfilter hook, and the kind of chain that is attached there.
#[derive(Clone, Copy)]
pub enum Hook {
    Input,
    /// The output hook, with a chain that routes a packet again if its mark changes.
    Output,
    OutputNat,
    PostroutingNat,
}

/// A part of a set's key. Its number tells `nft list` how to print it.
#[derive(Clone, Copy)]
pub enum KeyPart {
    Ipv4 = 7,
    Ipv6 = 8,
    Protocol = 12,
    Port = 13,
}

/// The bounds of a set that rules add to.
#[derive(Clone, Copy)]
pub struct DynamicSetLimits {
    pub size: u32,
    pub timeout: Duration,
}

/// Changes to one table that take effect together or not at all.
///
/// A batch may hold 60 changes, since the netlink crate can track the answers to no more.
pub struct NftBatch<'a> {
    netlink: &'a mut Netlink,
    table: &'a CStr,
    messages: Chained<'static>,
    /// How many sets have been added. Each needs an ID that is unique in the batch.
    sets: u32,
}

impl<'a> NftBatch<'a> {
    pub fn new(netlink: &'a mut Netlink, table: &'a CStr) -> Self {
        let mut messages = Chained::new(netlink.reserve_seq(64));
        messages.request().op_batch_begin_do(&batch_header());
        Self { netlink, table, messages, sets: 0 }
    }

    /// Makes a table that only this netlink socket can change. The kernel deletes the table when
    /// the socket closes.
    pub fn add_owned_table(&mut self) {
        let mut request = self.messages.request().set_create().set_excl().op_newtable_do(&INET);
        request.encode().push_name(self.table).push_flags(TableFlags::Owner as u32);
    }

    pub fn add_table(&mut self) {
        self.messages.request().set_create().op_newtable_do(&INET).encode().push_name(self.table);
    }

    /// Deletes the table, if there is one.
    pub fn delete_table(&mut self) {
        self.add_table();
        self.messages.request().op_deltable_do(&INET).encode().push_name(self.table);
    }

    /// Adds a set. It needs `dynamic` limits if rules are to add elements to it.
    pub fn add_set(&mut self, name: &CStr, key: &[KeyPart], dynamic: Option<DynamicSetLimits>) {
        let kind = key.iter().fold(0, |kind, &part| kind << 6 | part as u32);
        let len = match key {
            [KeyPart::Port] => 2,
            _ => key.iter().map(|part| if matches!(part, KeyPart::Ipv6) { 16 } else { 4 }).sum(),
        };
        self.sets += 1;
        let mut request = self.messages.request().set_create().op_newset_do(&INET);
        let set = request.encode().push_table(self.table).push_name(name).push_id(self.sets);
        let set = set.push_key_type(kind).push_key_len(len);
        if let Some(DynamicSetLimits { size, timeout }) = dynamic {
            let set = set.push_flags(SetFlags::Eval as u32 | SetFlags::Timeout as u32);
            // The bindings write this attribute in the host's byte order, which is wrong.
            set.push_timeout((timeout.as_millis() as u64).to_be()).nested_desc().push_size(size);
        }
    }

    pub fn add_chain(&mut self, name: &CStr, hook: Hook, priority: i32) {
        let (kind, number) = match hook {
            Hook::Input => (c"filter", libc::NF_INET_LOCAL_IN),
            Hook::Output => (c"route", libc::NF_INET_LOCAL_OUT),
            Hook::OutputNat => (c"nat", libc::NF_INET_LOCAL_OUT),
            Hook::PostroutingNat => (c"nat", libc::NF_INET_POST_ROUTING),
        };
        let mut request = self.messages.request().set_create().op_newchain_do(&INET);
        let chain = request.encode().push_table(self.table).push_name(name).push_type(kind);
        chain.nested_hook().push_num(number as u32).push_priority(priority);
    }

    pub fn add_rules(&mut self, chain: &CStr, rules: &[NftRule]) {
        for rule in rules {
            let mut request =
                self.messages.request().set_create().set_append().op_newrule_do(&INET);
            rule.encode(
                request.encode().push_table(self.table).push_chain(chain).nested_expressions(),
            );
        }
    }

    /// Adds `keys` to a set if `add` is true, and otherwise deletes them from it.
    pub fn change_elements(&mut self, set: &CStr, keys: &[Vec<u8>], add: bool) {
        for keys in keys.chunks(ELEMENTS_PER_MESSAGE) {
            let (mut adding, mut deleting);
            let list = if add {
                adding = self.messages.request().set_create().op_newsetelem_do(&INET);
                adding.encode()
            } else {
                deleting = self.messages.request().op_delsetelem_do(&INET);
                deleting.encode()
            };
            let elements = list.push_table(self.table).push_set(set).nested_elements();
            keys.iter().fold(elements, |elements, key| {
                elements.nested_elem().nested_key().push_value(key).end_nested().end_nested()
            });
        }
    }

    pub fn commit(mut self) -> io::Result<()> {
        self.messages.request().op_batch_end_do(&batch_header());
        self.netlink.request_chained(&self.messages.finalize())?.recv_all().map_err(os_error)
    }
}

/// The header of the messages that begin and end a batch.
fn batch_header() -> Nfgenmsg {
    let mut header = Nfgenmsg::new();
    header.set_res_id(libc::NFNL_SUBSYS_NFTABLES as u16);
    header
}

/// A number that changes whenever any table does.
pub fn generation(netlink: &mut Netlink) -> io::Result<u32> {
    let request = Request::new().op_getgen_do(&Nfgenmsg::new());
    let mut replies = netlink.request(&request)?;
    replies.recv_one().map_err(os_error)?.1.get_id().map_err(io::Error::other)
}

pub fn tables(netlink: &mut Netlink) -> io::Result<Vec<CString>> {
    let request = Request::new().op_gettable_dump(&INET);
    let (mut replies, mut names) = (netlink.request(&request)?, Vec::new());
    while let Some(reply) = replies.recv() {
        names.extend(reply.map_err(os_error)?.1.get_name().map(CString::from));
    }
    Ok(names)
}

/// The number of rules in a table, which is zero if there is no such table.
pub fn count_rules(netlink: &mut Netlink, table: &CStr) -> io::Result<usize> {
    let mut request = Request::new().op_getrule_dump(&INET);
    request.encode().push_table(table);
    let (mut replies, mut count) = (netlink.request(&request)?, 0);
    while let Some(reply) = replies.recv() {
        count += reply.map(|_| 1).map_err(os_error)?;
    }
    Ok(count)
}

/// The keys in a set. There are none if there is no such set.
pub fn elements(netlink: &mut Netlink, table: &CStr, set: &CStr) -> io::Result<Vec<Vec<u8>>> {
    let mut request = Request::new().op_getsetelem_dump(&INET);
    request.encode().push_table(table).push_set(set);
    let (mut replies, mut keys) = (netlink.request(&request)?, Vec::new());
    while let Some(reply) = replies.recv() {
        let list = match reply.map_err(os_error) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => break,
            reply => reply?.1,
        };
        for element in list.get_elements().iter().flat_map(|elements| elements.get_elem()) {
            keys.extend(element.get_key().and_then(|key| key.get_value()).map(Vec::from));
        }
    }
    Ok(keys)
}

/// Whether any table has a chain for NAT.
pub fn has_nat(netlink: &mut Netlink) -> io::Result<bool> {
    let request = Request::new().op_getchain_dump(&Nfgenmsg::new());
    let (mut replies, mut found) = (netlink.request(&request)?, false);
    while let Some(reply) = replies.recv() {
        found |= reply.map_err(os_error)?.1.get_type().is_ok_and(|kind| kind == c"nat");
    }
    Ok(found)
}

/// Whether the older iptables, which nftables does not see, has a table for NAT.
pub fn has_legacy_nat() -> bool {
    [("ip", "iptable_nat"), ("ip6", "ip6table_nat")].into_iter().any(|(prefix, module)| {
        match fs::read_to_string(format!("/proc/net/{prefix}_tables_names")) {
            Ok(names) => names.lines().any(|name| name == "nat"),
            // Only root may read the list.
            Err(_) => Path::new("/sys/module").join(module).exists(),
        }
    })
}
