//! The client: the requests that tests usually send, and ways to send them and check the replies.

use super::driver::Harness;
use super::packet::codes::*;
use super::packet::{Packet, record, soa};
use super::tkey::{PING, TkeyRequest};
use super::tsig::{TestChain, TestKey, TsigFields};

/// The zone's name, in mixed case so that any change of case shows.
const ZONE: &str = "Example.test";

/// A request with the given opcode and flags, whose question is the zone's SOA.
pub fn request(flags: u16) -> Packet {
    Packet::new(flags).question(ZONE, SOA, IN)
}

pub fn query() -> Packet {
    request(0)
}

/// An update that adds an address at `label`, which is relative to the apex.
pub fn addition(label: &str) -> Packet {
    request(UPDATE).authority(record(&format!("{label}.example.test"), A, &[192, 0, 2, 1]))
}

pub fn axfr() -> Packet {
    Packet::new(0).question(ZONE, AXFR, IN)
}

pub fn ixfr(serial: u32) -> Packet {
    Packet::new(0).question(ZONE, IXFR, IN).authority(soa(serial))
}

impl Harness {
    /// Has later requests come from `address`.
    pub fn move_client(&mut self, address: &str) {
        self.client.address.set_ip(address.parse().unwrap());
    }

    pub fn chain(&self, key: &TestKey) -> TestChain {
        TestChain::new(key, &self.clock)
    }

    /// Sends a request as it is, and returns every reply.
    pub fn replies(&mut self, request: &Packet) -> Vec<Packet> {
        let pending = self.begin(request);
        self.finish(pending)
    }

    /// Sends a request as it is, and returns its only reply.
    #[track_caller]
    pub fn send(&mut self, request: &Packet) -> Packet {
        let [reply] = self.replies(request).try_into().expect("there is not exactly one reply");
        assert_eq!(reply.id(), request.id());
        reply
    }

    /// Signs a request with fields as `change` leaves them, and returns the reply unchecked.
    #[track_caller]
    pub fn send_signed(
        &mut self,
        request: &Packet,
        key: &TestKey,
        change: impl FnOnce(&mut TsigFields),
    ) -> Packet {
        self.send(&self.chain(key).sign_with(request, change))
    }

    /// Signs a request, verifies its only reply, and returns that without the TSIG.
    #[track_caller]
    pub fn ask(&mut self, request: &Packet, key: &TestKey) -> Packet {
        let mut chain = self.chain(key);
        let reply = self.send(&chain.sign(request));
        assert_eq!(reply.tsig().key, key.name);
        chain.verify(&reply)
    }

    /// Like [`Self::ask`], but without a key the request and its reply are both unsigned.
    #[track_caller]
    pub fn ask_as(&mut self, request: &Packet, key: Option<&TestKey>) -> Packet {
        let Some(key) = key else {
            let (reply, tsig) = self.send(request).split_tsig();
            assert_eq!(tsig, None);
            return reply;
        };
        self.ask(request, key)
    }

    /// Signs a request, and verifies each of its replies.
    pub fn transfer(&mut self, request: &Packet, key: &TestKey) -> Vec<Packet> {
        let mut chain = self.chain(key);
        self.replies(&chain.sign(request)).iter().map(|reply| chain.verify(reply)).collect()
    }

    #[track_caller]
    pub fn negotiate(&mut self, query: &TkeyRequest, signer: &TestKey) -> TestKey {
        query.key(&self.ask(&query.packet(), signer), Some(signer))
    }

    /// The Error field of the TKEY that answers `query`.
    #[track_caller]
    pub fn tkey_error(&mut self, query: &TkeyRequest, signer: Option<&TestKey>) -> u16 {
        let reply = self.ask_as(&query.packet(), signer);
        let tkey = reply.tkey(ANSWER).expect("the reply has no TKEY");
        assert_eq!(reply.rcode(), NOERROR);
        assert!(tkey.error == NOERROR || tkey.name.eq_ignore_ascii_case(&query.tkey.name));
        tkey.error
    }

    /// Whether a ping under `key` works. If not, the reply must be a TSIG error without a MAC.
    pub fn accepts(&mut self, key: &TestKey) -> bool {
        let mut chain = self.chain(key);
        let reply = self.send(&chain.sign(&TkeyRequest::new(PING).packet()));
        if reply.rcode() == NOTAUTH {
            assert!(matches!(reply.tsig().error, BADKEY | BADSIG) && reply.tsig().mac.is_empty());
            return false;
        }
        chain.verify(&reply).tkey(ANSWER).unwrap().error == NOERROR
    }
}
