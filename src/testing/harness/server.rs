//! The DNS server behind the proxy: one zone in memory, or a script. Start at [`TestServer`].

use std::collections::BTreeSet;

use super::clock::Clock;
use super::packet::codes::*;
use super::packet::{Packet, TestRecord, name, soa};
use super::tsig::{TestChain, TestKey, TsigFields, upstream_key};
use crate::proxy::{Transport, UpstreamError};

/// A request as the server got it.
#[derive(Clone)]
pub struct ServerRequest {
    pub packet: Packet,
    pub transport: Transport,
    /// Present if the request verified under one of the server's keys.
    pub chain: Option<TestChain>,
}

impl ServerRequest {
    /// The start of a reply, which repeats the ID, the opcode, RD and the questions.
    pub fn reply(&self, flags: u16) -> Packet {
        self.packet.head().with_flags(QR | self.packet.flags() & (OPCODE | RD) | flags)
    }

    /// A later message of a transfer, which has no question.
    pub fn more(&self, records: &[TestRecord]) -> Packet {
        Packet::new(QR | AA).with_id(self.packet.id()).answers(records)
    }

    /// Signs `reply` if the request verified.
    pub fn signed(&mut self, reply: Packet) -> Packet {
        self.chain.as_mut().map_or(reply.clone(), |chain| chain.sign(&reply))
    }

    /// Sends `records` as a transfer, with `per_message` of them in each message.
    pub fn stream(&mut self, records: &[TestRecord], per_message: usize) -> Vec<Packet> {
        let messages = records.chunks(per_message).enumerate().map(|(index, part)| {
            self.signed(if index == 0 { self.reply(AA).answers(part) } else { self.more(part) })
        });
        messages.collect()
    }

    /// The reply to a TSIG that did not verify, which has no MAC.
    pub fn rejection(&self, error: u16) -> Packet {
        let tsig = TsigFields { mac: Vec::new(), error, ..self.packet.tsig() };
        self.reply(NOTAUTH).additional(tsig.record())
    }
}

/// How many records an answer over UDP has room for.
const MAX_OVER_UDP: usize = 8;

type ServerScript = Box<dyn FnMut(&mut ServerRequest) -> Vec<Packet>>;

/// The primary of `example.test`. It permits everything, so any refusal is the proxy's.
pub struct TestServer {
    pub keys: Vec<TestKey>,
    pub received: Vec<ServerRequest>,
    /// What the proxy finds when it waits for more replies than the server sends.
    pub silence: UpstreamError,
    /// The records other than the SOA, with their owners in lower case.
    pub zone: Vec<TestRecord>,
    /// Records that another client adds just before the next update arrives.
    pub added_before_update: Vec<TestRecord>,
    serial: u32,
    script: Option<ServerScript>,
    clock: Clock,
}

impl TestServer {
    pub fn new(clock: &Clock) -> Self {
        Self {
            keys: vec![upstream_key()],
            received: Vec::new(),
            silence: UpstreamError::Timeout,
            zone: Vec::new(),
            added_before_update: Vec::new(),
            serial: 1,
            script: None,
            clock: clock.clone(),
        }
    }

    /// Has `script` answer each request from now on, in place of the zone.
    pub fn script(&mut self, script: impl FnMut(&mut ServerRequest) -> Vec<Packet> + 'static) {
        self.script = Some(Box::new(script));
    }

    pub fn end_script(&mut self) {
        self.script = None;
    }

    /// Whether the zone has a record at `label`, which is relative to the apex.
    pub fn has(&self, label: &str) -> bool {
        self.is_in_use(&name(&format!("{label}.example.test")))
    }

    /// Empties the zone, so that an update shows if it is applied again.
    pub fn clear_zone(&mut self) {
        self.zone.clear();
    }

    pub fn last_request(&self) -> &Packet {
        &self.received.last().expect("the server got no request").packet
    }

    pub fn handle(&mut self, packet: Packet, transport: Transport) -> Vec<Packet> {
        // A script must be able to answer a request that cannot be read.
        let tsig = packet.contains(&[0, 250, 0, 255]).then(|| packet.split_tsig().1).flatten();
        let named = |key: &&TestKey| tsig.as_ref().is_some_and(|tsig| tsig.key == key.name);
        let key = self.keys.iter().find(named);
        let mut chain = key.map(|key| TestChain::new(key, &self.clock));
        chain.take_if(|chain| chain.try_verify(&packet).is_none());
        let error = if key.is_some() { BADSIG } else { BADKEY };
        let mut request = ServerRequest { packet, transport, chain };
        self.received.push(request.clone());
        match &mut self.script {
            Some(script) => script(&mut request),
            None if tsig.is_some() && request.chain.is_none() => vec![request.rejection(error)],
            None => self.answer(&mut request),
        }
    }

    fn answer(&mut self, request: &mut ServerRequest) -> Vec<Packet> {
        let reply = match request.packet.flags() & OPCODE {
            UPDATE => request.reply(self.update(&request.packet)),
            0 => {
                let (_, qtype) = request.packet.asked();
                let mut records = [vec![soa(self.serial)], self.zone.clone()].concat();
                // RFC 1995 section 4 lets a server answer IXFR with the whole zone.
                if matches!(qtype, AXFR | IXFR) {
                    records.push(soa(self.serial));
                    return request.stream(&records, 2);
                }
                self.look_up(request, records)
            }
            _ => request.reply(AA),
        };
        vec![request.signed(reply)]
    }

    /// Answers a query as BIND does with `minimal-any`, from a wildcard if the name has no records.
    fn look_up(&self, request: &ServerRequest, mut records: Vec<TestRecord>) -> Packet {
        let (qname, qtype) = request.packet.asked();
        let is_at = |owner: &[u8], record: &TestRecord| record.owner.eq_ignore_ascii_case(owner);
        let exists = records.iter().any(|record| is_at(&qname, record));
        let source = if exists { qname.clone() } else { name("*.example.test") };
        records.retain(|record| is_at(&source, record));
        let rcode = if records.is_empty() { NXDOMAIN } else { NOERROR };
        records.retain(|record| [record.rtype, ANY].contains(&qtype));
        if !exists {
            records.iter_mut().for_each(|record| record.owner = qname.clone());
        }
        if request.transport == Transport::Udp {
            let first = records.first().map(|record| record.rtype);
            records.retain(|record| Some(record.rtype) == first);
            if records.len() > MAX_OVER_UDP {
                return request.reply(AA | TC);
            }
        }
        request.reply(AA | rcode).answers(&records)
    }

    /// Applies an update (RFC 2136 sections 3.2 and 3.4).
    fn update(&mut self, update: &Packet) -> u16 {
        self.zone.append(&mut self.added_before_update);
        let prerequisites = update.section(ANSWER);
        for required in &prerequisites {
            let present = data_of(&self.zone, required);
            match (required.class, required.rtype, present.is_empty()) {
                (ANY, ANY, true) => return NXDOMAIN,
                (ANY, _, true) => return NXRRSET,
                (NONE, ANY, false) => return YXDOMAIN,
                (NONE, _, false) => return YXRRSET,
                (IN, ..) if present != data_of(&prerequisites, required) => return NXRRSET,
                _ => {}
            }
        }
        let changes = update.section(AUTHORITY);
        apply(&mut self.zone, &changes);
        self.serial += u32::from(!changes.is_empty());
        NOERROR
    }

    fn is_in_use(&self, owner: &[u8]) -> bool {
        self.zone.iter().any(|record| record.owner.eq_ignore_ascii_case(owner))
    }
}

/// Makes the `changes` of an update, with the rules that BIND has for CNAME and DS.
pub fn apply(zone: &mut Vec<TestRecord>, changes: &[TestRecord]) {
    for mut change in changes.iter().cloned() {
        change.owner.make_ascii_lowercase();
        let is_alias = change.rtype == CNAME;
        let clashes =
            |other: &TestRecord| other.owner == change.owner && (other.rtype == CNAME) != is_alias;
        if change.class == IN && zone.iter().any(clashes) {
            continue;
        }
        let takes_whole_set = change.class == ANY || change.class == IN && is_alias;
        zone.retain(|record| {
            !is_in_set(record, &change) || !takes_whole_set && record.data != change.data
        });
        zone.extend((change.class == IN).then_some(change));
    }
    let delegations: Vec<_> =
        zone.iter().filter(|it| it.rtype == NS).map(|it| it.owner.clone()).collect();
    zone.retain(|record| record.rtype != DS || delegations.contains(&record.owner));
}

/// Whether `record` has the owner and the type that `set` names.
fn is_in_set(record: &TestRecord, set: &TestRecord) -> bool {
    record.owner.eq_ignore_ascii_case(&set.owner) && [record.rtype, ANY].contains(&set.rtype)
}

fn data_of<'a>(records: &'a [TestRecord], set: &TestRecord) -> BTreeSet<&'a [u8]> {
    records.iter().filter(|record| is_in_set(record, set)).map(|record| &*record.data).collect()
}
