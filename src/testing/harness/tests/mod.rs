//! The core's decisions, by topic. Agreement with real servers and clients is tested in Python.

mod copies;
mod decisions;
mod edns;
mod egress;
mod explain;
mod extended_errors;
mod fairness;
mod forwarding;
mod in_place;
mod key_table;
mod known_attacks;
mod narrowing;
mod narrowing_model;
mod overlap;
mod policy;
mod recursion;
mod replay;
mod replicas;
mod revocation;
mod sig0;
mod signatures;
mod tkey;
mod transfers;
mod trial;
mod unsigned_grants;
mod usage;

use super::client::*;
use super::clock::START;
use super::driver::{Harness, UPSTREAM_ID};
use super::packet::codes::*;
use super::packet::*;
use super::replica::ConfigFolder;
use super::server::ServerRequest;
use super::sig0::TestPair;
use super::tkey::*;
use super::tsig::*;
use crate::proxy::Transport::{Tcp, Udp};
use crate::proxy::{Cause, Outcome, UpstreamError};

/// The setting that has the proxy sign toward the server.
const RESIGN: &str = "upstream.key = 'proxy-to-server'\n";

/// A compression pointer to the question's name.
const QNAME: [u8; 2] = [0xc0, 12];

/// A change to a TSIG's fields, made before the MAC is computed.
type Tamper = fn(&mut TsigFields);

/// A record whose owner is a pointer to the question's name.
fn at_qname(rtype: u16, data: &[u8]) -> TestRecord {
    TestRecord { owner: QNAME.into(), ..record(".", rtype, data) }
}

/// A SIG(0) by a signer that nobody knows.
fn unknown_sig0() -> TestRecord {
    meta_record(".", SIG, &[vec![0; 18], name("Signer"), vec![0; 64]].concat())
}

fn rcodes(replies: &[Packet]) -> Vec<u16> {
    replies.iter().map(Packet::rcode).collect()
}

fn identity(harness: &Harness) -> Option<String> {
    harness.report().request.identity().map(ToString::to_string)
}
