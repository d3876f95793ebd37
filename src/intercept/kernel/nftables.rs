//! Reads what nftables holds. The module `batch` makes the changes.

use std::path::Path;
use std::{fs, io};

use netlink_bindings::nftables::{ExprOps, IterableSetelemListAttrs, Nfgenmsg, Request};

use super::{Netlink, for_each_reply, os_error};

const INET: Nfgenmsg =
    Nfgenmsg { nfgen_family: libc::NFPROTO_INET as u8, version: 0, _res_id_be: 0 };

/// A number that changes whenever any table does.
pub fn generation(netlink: &mut Netlink) -> io::Result<u32> {
    let request = Request::new().op_getgen_do(&Nfgenmsg::new());
    let mut replies = netlink.request(&request)?;
    replies.recv_one().map_err(os_error)?.1.get_id().map_err(io::Error::other)
}

/// The names of the tables of the `inet` family.
pub fn tables(netlink: &mut Netlink) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for_each_reply(netlink, &Request::new().op_gettable_dump(&INET), |(_, table)| {
        names.extend(table.get_name().map(|name| name.to_string_lossy().into_owned()));
    })?;
    Ok(names)
}

/// The number of the table with this name, if there is one. A table that takes its place has another.
pub fn table_handle(netlink: &mut Netlink, name: &str) -> io::Result<Option<u64>> {
    let mut handle = None;
    for_each_reply(netlink, &Request::new().op_gettable_dump(&INET), |(_, table)| {
        if table.get_name().is_ok_and(|it| it.to_bytes() == name.as_bytes()) {
            handle = table.get_handle().ok();
        }
    })?;
    Ok(handle)
}

/// How many packets each rule of a chain has counted. The list is empty if there is no such chain.
pub fn rule_counters(netlink: &mut Netlink, table: &str, chain: &str) -> io::Result<Vec<u64>> {
    let mut request = Request::new().op_getrule_dump(&INET);
    request.encode().push_table_bytes(table.as_bytes()).push_chain_bytes(chain.as_bytes());
    let mut counters = Vec::new();
    for_each_reply(netlink, &request, |(_, rule)| {
        let expressions = rule.get_expressions().into_iter().flat_map(|list| list.get_elem());
        let packets = expressions.map(|expression| match expression.get_data() {
            Ok(ExprOps::Counter(counter)) => counter.get_packets().unwrap_or(0),
            _ => 0,
        });
        counters.push(packets.sum());
    })?;
    Ok(counters)
}

/// The keys in a set. There are none if there is no such set.
pub fn elements(netlink: &mut Netlink, table: &str, set: &str) -> io::Result<Vec<Vec<u8>>> {
    let mut request = Request::new().op_getsetelem_dump(&INET);
    request.encode().push_table_bytes(table.as_bytes()).push_set_bytes(set.as_bytes());
    let mut keys = Vec::new();
    match for_each_reply(netlink, &request, |(_, list)| keys.extend(keys_in(list))) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Ok(keys),
    }
}

pub(super) fn keys_in(list: IterableSetelemListAttrs<'_>) -> impl Iterator<Item = Vec<u8>> {
    let elements = list.get_elements().into_iter().flat_map(|elements| elements.get_elem());
    elements.flat_map(|element| element.get_key().and_then(|key| key.get_value()).map(Vec::from))
}

/// Whether any table has a chain for NAT.
pub fn has_nat(netlink: &mut Netlink) -> io::Result<bool> {
    let mut found = false;
    for_each_reply(netlink, &Request::new().op_getchain_dump(&Nfgenmsg::new()), |(_, chain)| {
        found |= chain.get_type().is_ok_and(|kind| kind == c"nat");
    })?;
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

/// Whether the host tracks any connection. It does so only while some rule needs that.
pub fn tracks_connections() -> bool {
    let count = fs::read_to_string("/proc/sys/net/netfilter/nf_conntrack_count");
    count.is_ok_and(|count| count.trim() != "0")
}
