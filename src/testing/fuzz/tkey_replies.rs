//! The fuzz target for the TKEY replies that the proxy reads as a client. Start at [`check`].
//!
//! An input is one octet that picks a negotiation, and then the reply to it.

use super::fixture::{self, CLIENT, perform, sign};
use super::seeds::{self, NOW, key};
use crate::key::table::StoreKind;
use crate::proxy::{Peer, Proxy, Transport, Verdict};
use crate::tkey::resolver::{MethodParameters, Negotiation};
use crate::wire::{Flags, Frames, Header, Message};

thread_local! {
    /// One negotiation for each method. They are made once, as making an RSA key is slow.
    static NEGOTIATIONS: Vec<Negotiation> = {
        let with_rsa = seeds::negotiation(MethodParameters::ServerAssigned { wrapped: false }, None);
        seeds::negotiations().chain([with_rsa]).collect()
    };
}

/// Checks that a reply gives a key of the algorithm that was asked for, or an error that is safe to
/// log.
pub(super) fn check(input: &[u8]) {
    let Some((&choice, reply)) = input.split_first() else { return };
    let Ok(reply) = Message::scan(reply) else { return };
    NEGOTIATIONS.with(|negotiations| {
        let negotiation = &negotiations[usize::from(choice) % negotiations.len()];
        match negotiation.conclude(&reply, NOW) {
            Ok(agreed) => {
                let material = &agreed.key.material;
                assert!(material.accepts_algorithm_name(&negotiation.query.tkey.algorithm));
                assert!(
                    !material.secret().unwrap().expose().is_empty() && !agreed.key.name.is_root()
                );
            }
            Err(error) => assert!(!error.to_string().contains(char::is_control)),
        }
    });
}

/// The proxy's own reply to each negotiation.
pub(super) fn seeds() -> Vec<Vec<u8>> {
    let seed = |(choice, negotiation): (u8, &Negotiation)| {
        let reply = answer(negotiation);
        negotiation.conclude(&Message::scan(reply.first()).unwrap(), NOW).unwrap();
        [&[choice], reply.first()].concat()
    };
    NEGOTIATIONS.with(|negotiations| (0..).zip(negotiations).map(seed).collect())
}

fn answer(negotiation: &Negotiation) -> Frames {
    let mut query = Frames::default();
    let mut reply = Frames::default();
    let mut builder = query.builder(Header::new(7, Flags::NONE));
    negotiation.query.write(&mut builder);
    builder.commit();
    let query = sign(query.first(), &key("client", 1), NOW).unwrap();

    let proxy = Proxy::new(fixture::rules(false), StoreKind::None);
    let peer = Peer::plain(CLIENT, Transport::Tcp);
    let mut verdict = proxy.admit(query.first(), peer, None, NOW, &mut reply);
    while let Verdict::Defer(task) = verdict {
        verdict = perform(task, &proxy, query.first(), &mut reply);
    }
    reply
}
