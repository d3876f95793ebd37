//! Properties that hold for any message. The examples are in the `harness` module.

use proptest::prelude::*;
use proptest::sample::Index;

use super::*;
use crate::key::table::Keyring;
use crate::key::{Algorithm, Key, Secret, tsig};
use crate::testing::{name, seeded};
use crate::wire::{Class, Frames, Header, Question, Rcode, Section, Type};

const NOW: Timestamp = Timestamp(1_800_000_000);
const STRANGER: &str = "192.0.2.1:4000";

fn key() -> Arc<Key> {
    Arc::new(Key::new(&name("client"), Algorithm::DEFAULT, Secret::new(&[7; 32])))
}

fn proxy() -> Proxy {
    let keyring = Keyring::new([key()].into_iter().collect(), Vec::new());
    with(Rules { keyring, ..Rules::default() })
}

fn with(rules: Rules) -> Proxy {
    Proxy::new(rules, StoreKind::None)
}

fn message(flags: [u8; 2], qtype: Type, rdata: &[u8], signed_at: Option<Timestamp>) -> Vec<u8> {
    let mut frames = Frames::default();
    let mut builder =
        frames.builder(Header::read(&[&[0, 1][..], &flags, &[0; 8]].concat()).unwrap());
    builder.question(&Question::new(name("Example.test"), qtype));
    builder.record(
        Section::Authority,
        &name("a.example.test"),
        (Type(65280), Class::IN, 60),
        &[rdata],
    );
    if let Some(time) = signed_at {
        tsig::sign_request(&mut builder, &key(), time);
    }
    builder.commit();
    frames.first().to_vec()
}

fn update(rdata: &[u8], signed_at: Option<Timestamp>) -> Vec<u8> {
    message([0x28, 0], Type::SOA, rdata, signed_at)
}

/// What goes upstream, or why nothing does.
fn admit(
    proxy: &Proxy,
    request: &[u8],
    client: &str,
    transport: Transport,
) -> Result<Vec<u8>, Cause> {
    let mut frames = Frames::default();
    match proxy.admit(
        request,
        Peer::plain(client.parse().unwrap(), transport),
        None,
        NOW,
        &mut frames,
    ) {
        Verdict::Done(report) => Err(report.result.unwrap_err().cause()),
        Verdict::Defer(_) => panic!("deferred"),
        Verdict::Forward(mut exchange) => {
            exchange.send(request, 1, NOW, &mut frames);
            Ok(frames.first().to_vec())
        }
    }
}

fn from_stranger(request: &[u8]) -> Result<Vec<u8>, Cause> {
    admit(&proxy(), request, STRANGER, Transport::Udp)
}

#[test]
fn no_bit_of_a_signed_update_can_change_but_the_id_and_letter_case() {
    let request = update(b"data", Some(NOW));
    let plain = update(b"data", None);
    for bit in 0..request.len() * 8 {
        let mut changed = request.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        let harmless =
            bit / 8 < 2 || (bit / 8 >= plain.len() && changed.eq_ignore_ascii_case(&request));
        match from_stranger(&changed) {
            Ok(sent) => assert!(harmless && sent == plain, "bit {bit}"),
            Err(_) => assert!(bit / 8 >= 2, "bit {bit}"),
        }
    }
}

fn damaged() -> impl Strategy<Value = Vec<u8>> {
    let seeds = vec![
        update(b"x", Some(NOW)),
        update(b"x", None),
        message([0, 0], Type::AXFR, b"", None),
        message([1, 0], Type::A, b"", None),
    ];
    let edits = prop::collection::vec((any::<Index>(), any::<u8>()), 0..4);
    (prop::sample::select(seeds), edits, prop::option::weighted(0.1, any::<Index>())).prop_map(
        |(mut bytes, edits, cut)| {
            for (index, octet) in edits {
                *index.get_mut(&mut bytes) = octet;
            }
            bytes.truncate(cut.map_or(usize::MAX, |cut| cut.index(bytes.len())));
            bytes
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, ..seeded() })]

    #[test]
    fn stripping_undoes_signing(rdata in prop::collection::vec(any::<u8>(), 0..600)) {
        prop_assert_eq!(from_stranger(&update(&rdata, Some(NOW))), Ok(update(&rdata, None)));
    }

    #[test]
    fn udp_and_tcp_decide_alike(request in damaged()) {
        prop_assert_eq!(from_stranger(&request), admit(&proxy(), &request, STRANGER, Transport::Tcp));
    }

    #[test]
    fn without_a_key_only_plain_queries_get_through(request in damaged()) {
        use hickory_proto::op::{Message as Theirs, OpCode};
        use hickory_proto::rr::RecordType;

        let sent = admit(&with(Rules::default()), &request, STRANGER, Transport::Tcp);
        if let Some(sent) = sent.ok().and_then(|sent| Theirs::from_vec(&sent).ok()) {
            prop_assert_eq!(sent.op_code, OpCode::Query);
            prop_assert!(!sent.recursion_desired);
            prop_assert!(sent.queries.iter().all(|query| !matches!(query.query_type(), RecordType::AXFR | RecordType::IXFR)));
        }
    }

    #[test]
    fn a_damaged_reply_ends_well_or_is_ignored(mut reply in damaged(), signed: bool, qtype in prop::sample::select(vec![Type::A, Type::AXFR])) {
        let request = message([1, 0], qtype, b"", (signed || qtype == Type::AXFR).then_some(NOW));
        let peer = Peer::plain(STRANGER.parse().unwrap(), Transport::Tcp);
        let mut client = Frames::default();
let mut upstream = Frames::default();
        let Verdict::Forward(mut exchange) = proxy().admit(&request, peer, None, NOW, &mut client) else { panic!("refused") };
        if let Some(flags) = reply.get_mut(2..4) {
            flags[0] |= 0x84;
            flags[1] |= 0x80;
        }
        let progress = exchange.receive(&reply, NOW, ExchangeOutputs { client: &mut client, upstream: &mut upstream });
        prop_assert!(!matches!(progress, ExchangeProgress::Ignored(_)) || client.count() == 0);
        exchange.fail(UpstreamError::Timeout.into(), NOW, &mut client);
        prop_assert!(client.iter().all(|reply| Header::read(reply).unwrap().id == 1));
        prop_assert_eq!(Header::read(client.iter().last().unwrap()).unwrap().flags.rcode(), Rcode::SERVFAIL);
    }
}
