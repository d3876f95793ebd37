//! Well-formed inputs to start from.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use data_encoding::BASE64;

use super::proxy::{EGRESS, RESIGN, SIGN_REPLIES, SIGN_REQUEST, TCP};
use crate::key::{Algorithm, Key, PublicKey, Scheme, Secret, Signer};
use crate::time::Timestamp;
use crate::tkey::resolver::{Negotiation, Plan, Proposal, Query};
use crate::tkey::{Credential, Curve, Group, Wrap};
use crate::tsig;
use crate::wire::{Class, Draft, Edns, Flags, Frames, Header, Name, Question, Section, Type};

pub(super) const NOW: Timestamp = Timestamp(1_800_000_000);
const SEED: [u8; 32] = [3; 32];
/// To the name in the question.
const POINTER: &[u8] = b"\xc0\x0c";

pub(super) fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub(super) fn key(text: &str, octet: u8) -> Arc<Key> {
    Arc::new(Key::new(&name(text), Algorithm::DEFAULT, Secret::new(&[octet; 32])))
}

pub(super) fn signer() -> Signer {
    Signer::new(&public_key()).unwrap()
}

pub(super) fn messages() -> Vec<Vec<u8>> {
    dialogues().into_iter().flatten().collect()
}

pub(super) fn exchanges() -> Vec<Vec<u8>> {
    let switches =
        [0, SIGN_REQUEST, SIGN_REQUEST | TCP | RESIGN | SIGN_REPLIES, EGRESS | SIGN_REPLIES];
    let inputs = dialogues().into_iter().flat_map(|dialogue| {
        let mut frames = Frames::default();
        dialogue.iter().for_each(|message| frames.copy(Header::read(message).unwrap(), message));
        switches.map(|switches| [&[switches], frames.as_stream()].concat())
    });
    inputs.collect()
}

pub(super) fn key_files() -> Vec<Vec<u8>> {
    let (secret, public) = (BASE64.encode(&SEED), BASE64.encode(&public_key().material));
    let texts = [
        format!(
            "/* a */ key \"a.b\" {{ algorithm hmac-sha1-80; secret \"{secret}\"; }}; # c\ninclude \"x\";"
        ),
        format!(
            "options {{ a {{ b; }}; }};\nview v {{ key \\065 {{ secret \"{secret}\"; algorithm hmac-md5; }}; }};"
        ),
        format!(
            "key:\n  - id: a\n    algorithm: hmac-sha256\n    secret: '{secret}'\nzone:\n  - domain: b"
        ),
        format!("hmac-sha512:a:{secret}\r\n// b\r\n"),
        format!("a. 60 IN DNSKEY 257 3 15 ( {public}\n ) ; b"),
        format!(
            "a. IN KEY 512 3 15 {public}\n\x0cPrivate-key-format: v1.3\nPrivateKey: {secret}\n"
        ),
    ];
    let utf16 = texts[0].encode_utf16().flat_map(u16::to_le_bytes).collect();
    texts.into_iter().map(String::into_bytes).chain([utf16]).collect()
}

fn public_key() -> PublicKey {
    let pair = Ed25519KeyPair::from_seed_unchecked(&SEED).unwrap();
    PublicKey::host(name("signer"), Scheme::ED25519, pair.public_key().as_ref().to_vec())
}

/// Each a request, and its replies.
fn dialogues() -> Vec<Vec<Vec<u8>>> {
    let soa = |draft: &mut Draft<'_>, section, serial: u32| {
        record(
            draft,
            section,
            "example.test",
            Type::SOA,
            &[POINTER, POINTER, &serial.to_be_bytes(), &[0; 16]],
        );
    };
    let txt = |draft: &mut Draft<'_>, section| {
        record(draft, section, "a.apps.example.test", Type::TXT, &[b"\x02hi"])
    };
    let query = |finish: &dyn Fn(&mut Draft<'_>)| about(0, Type::A, finish);
    let mut all = vec![
        vec![
            about(0x0100, Type::A, |draft| {
                draft.opt(Edns { udp_size: 0, dnssec_ok: true }, b"\0\x0a\0\0")
            }),
            about(0x8480, Type::A, |draft| {
                record(draft, Section::Answer, "example.test", Type::CNAME, &[b"\x01w", POINTER]);
                record(draft, Section::Answer, "w.example.test", Type::A, &[&[1; 4]]);
                record(draft, Section::Authority, "example.test", Type::NS, &[POINTER]);
                record(draft, Section::Additional, "other", Type::NAPTR, &[&[0; 7], POINTER]);
            }),
            build(0x8480, |draft| {
                draft.question(&Question::new(name("w.example.test"), Type::CNAME))
            }),
        ],
        vec![
            about(0x2800, Type::SOA, |draft| txt(draft, Section::Authority)),
            about(0xa800, Type::SOA, |_| ()),
        ],
        vec![about(0x2000, Type::SOA, |draft| soa(draft, Section::Answer, 1))],
        vec![query(&|draft| drop(tsig::sign_request(draft, &key("client", 9), NOW)))],
        vec![
            query(&|draft| drop(tsig::sign_request(draft, &key("foreign", 9), NOW))),
            about(0x8400, Type::A, |_| ()),
        ],
        vec![query(&|draft| {
            public_key().write(draft, Section::Additional);
            let (time, tag) = (NOW.serial().0.to_be_bytes(), signer().tag.to_be_bytes());
            let rdata =
                [&[0, 0, 15, 0, 0, 0, 0, 0][..], &time, &time, &tag, b"\x06signer\0", &[1; 64]];
            record(draft, Section::Additional, ".", Type::SIG, &rdata);
        })],
    ];
    for form in [Type::AXFR, Type::IXFR] {
        let part = |serial| {
            about(0x8400, form, |draft| {
                soa(draft, Section::Answer, serial);
                txt(draft, Section::Answer);
            })
        };
        all.push(vec![about(0, form, |draft| soa(draft, Section::Authority, 1)), part(2), part(2)]);
    }

    let plans = [
        Plan::Ecdh(Curve::P256),
        Plan::Dh(Group::well_known().unwrap()),
        Plan::ServerAssigned { wrapped: true },
        Plan::Wrap(Wrap::Aes),
        Plan::Wrap(Wrap::TripleDes),
    ];
    let agreements = plans.into_iter().enumerate().map(|(index, plan)| {
        let on_behalf_of = (index == 2).then(|| name("h.apps.example.test"));
        let proposal = Proposal {
            name: Some(name("k")),
            algorithm: Algorithm::DEFAULT,
            lifetime: Duration::from_secs(60),
            plan,
            on_behalf_of,
        };
        Negotiation::new(&proposal, &Credential::Tsig(key("client", 1)), NOW).unwrap().query
    });
    let others = [
        Query::ping(NOW),
        Query::delete(name("k"), Name::root(), [NOW; 2]),
        Query::gss(name("k"), vec![0x60], [NOW; 2]),
    ];
    all.extend(agreements.chain(others).map(|query| vec![build(0, |draft| query.write(draft))]));
    all
}

fn about(flags: u16, qtype: Type, finish: impl FnOnce(&mut Draft<'_>)) -> Vec<u8> {
    build(flags, |draft| {
        draft.question(&Question::new(name("example.test"), qtype));
        finish(draft);
    })
}

fn build(flags: u16, write: impl FnOnce(&mut Draft<'_>)) -> Vec<u8> {
    let mut frames = Frames::default();
    let mut draft = frames.draft(Header::new(7, Flags(flags)));
    write(&mut draft);
    draft.commit();
    frames.first().to_vec()
}

fn record(draft: &mut Draft<'_>, section: Section, owner: &str, rtype: Type, rdata: &[&[u8]]) {
    draft.record(section, &name(owner), (rtype, Class::IN, 60), rdata);
}
