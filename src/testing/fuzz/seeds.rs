//! Well-formed inputs for the fuzzer to start from. Most are built from [`dialogues`].

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use data_encoding::BASE64;

use crate::key::{Algorithm, DnssecAlgorithm, Key, PublicKey, Secret, Sig0Signer, tsig};
use crate::tkey::resolver::{MethodParameters, Negotiation, Proposal, TkeyQuery};
use crate::tkey::{ClientCredential, Curve, DhGroup, KeyWrap};
use crate::util::time::Timestamp;
use crate::wire::{
    Class, Edns, Flags, Frames, Header, MessageBuilder, Name, ProxyHeader, Question, Section, Type,
};

// The first octet of an input for the proxy target holds these switches.
pub(super) const TCP: u8 = 1;
pub(super) const SIGN_REQUEST: u8 = 2;
pub(super) const RESIGN: u8 = 4;
pub(super) const SIGN_REPLIES: u8 = 8;
pub(super) const EGRESS: u8 = 16;
pub(super) const TLS: u8 = 32;
/// The request is signed with a key that `client` has got on behalf of a host.
pub(super) const DELEGATED: u8 = 64;

pub(super) const NOW: Timestamp = Timestamp(1_800_000_000);
const SEED: [u8; 32] = [3; 32];
/// A compression pointer to the name in the question.
const POINTER: &[u8] = b"\xc0\x0c";

/// A name whose grant has exceptions and targets.
const HOST: &str = "pc.hosts.example.test";

pub(super) fn name(text: &str) -> Name {
    text.parse().unwrap()
}

/// A key called `text` whose secret is `octet`, repeated.
pub(super) fn key(text: &str, octet: u8) -> Arc<Key> {
    Arc::new(Key::new(&name(text), Algorithm::DEFAULT, Secret::new(&[octet; 32])))
}

pub(super) fn signer() -> Sig0Signer {
    Sig0Signer::new(&public_key()).unwrap()
}

pub(super) fn messages() -> Vec<Vec<u8>> {
    dialogues().into_iter().flatten().collect()
}

pub(super) fn requests() -> impl Iterator<Item = Vec<u8>> {
    dialogues().into_iter().filter_map(|dialogue| dialogue.into_iter().next())
}

/// The seeds of the proxy target: each dialogue under several sets of switches.
pub(super) fn exchanges() -> Vec<Vec<u8>> {
    let switches = [
        0,
        SIGN_REQUEST,
        SIGN_REQUEST | TCP | RESIGN | SIGN_REPLIES,
        EGRESS | SIGN_REPLIES,
        SIGN_REQUEST | TCP | TLS,
        SIGN_REQUEST | RESIGN | DELEGATED,
    ];
    let inputs = dialogues().into_iter().flat_map(|dialogue| {
        let mut frames = Frames::default();
        dialogue.iter().for_each(|message| frames.copy(Header::read(message).unwrap(), message));
        switches.map(|switches| [&[switches], frames.as_stream()].concat())
    });
    inputs.collect()
}

pub(super) fn proxy_headers() -> Vec<Vec<u8>> {
    let header =
        |kind: [u8; 2], len| [&ProxyHeader::SIGNATURE[..], &kind, &[0, len], &[7; 50]].concat();
    vec![header([0x20, 0], 0), header([0x21, 0x12], 19), header([0x21, 0x21], 36)]
}

pub(super) fn key_files() -> Vec<Vec<u8>> {
    let secret = BASE64.encode(&SEED);
    let public = BASE64.encode(&public_key().material);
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
        format!("key:\n name: \"a\" algorithm: sha1 secret: {secret} # b\ninclude: c"),
        format!(
            r#"{{"tsig-keys": [/**/ {{"name": "a", "algorithm": "HMAC-MD5", "digest-bits": 80, "secret": "{secret}"}}, <?b?>]}}"#
        ),
        format!(
            "export RFC2136_TSIG_KEY='a'\nRFC2136_TSIG_SECRET={secret} # b\ndns_rfc2136_name = c"
        ),
        format!("a. IN KEY 512 3 163 {secret}"),
        format!("Private-key-format: v1.3\nAlgorithm: 161 (HMAC_SHA1)\nKey: {secret}\nBits: AFA="),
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
    PublicKey::host(name("signer"), DnssecAlgorithm::ED25519, pair.public_key().as_ref().to_vec())
}

/// Sample dialogues, each of which is a request followed by its replies.
fn dialogues() -> Vec<Vec<Vec<u8>>> {
    let soa = |builder: &mut MessageBuilder<'_>, section, serial: u32| {
        record(
            builder,
            section,
            "example.test",
            Type::SOA,
            &[POINTER, POINTER, &serial.to_be_bytes(), &[0; 16]],
        );
    };
    let txt = |builder: &mut MessageBuilder<'_>, section| {
        record(builder, section, "a.apps.example.test", Type::TXT, &[b"\x02hi"])
    };
    let about_host = |qtype| {
        build(0x8400, |builder| {
            builder.question(&Question::new(name(HOST), qtype));
            record(builder, Section::Answer, HOST, Type::PTR, &[b"\x06client\0"]);
        })
    };
    let query = |finish: &dyn Fn(&mut MessageBuilder<'_>)| with_question(0, Type::A, finish);
    let mut all = vec![
        vec![
            with_question(0x0100, Type::A, |builder| {
                builder.opt(Edns { version: 0, udp_size: 0, dnssec_ok: true }, b"\0\x0a\0\0")
            }),
            with_question(0x8480, Type::A, |builder| {
                record(builder, Section::Answer, "example.test", Type::CNAME, &[b"\x01w", POINTER]);
                record(builder, Section::Answer, "w.example.test", Type::A, &[&[1; 4]]);
                record(builder, Section::Authority, "example.test", Type::NS, &[POINTER]);
                record(builder, Section::Additional, "other", Type::NAPTR, &[&[0; 7], POINTER]);
            }),
            build(0x8480, |builder| {
                builder.question(&Question::new(name("w.example.test"), Type::CNAME))
            }),
        ],
        vec![
            with_question(0x2800, Type::SOA, |builder| txt(builder, Section::Authority)),
            with_question(0xa800, Type::SOA, |_| ()),
        ],
        vec![
            with_question(0x2800, Type::SOA, |builder| {
                builder.empty_records(Section::Authority, &name(HOST), Class::ANY, &[Type::ANY]);
                record(builder, Section::Authority, HOST, Type::PTR, &[b"\x06client\0"]);
            }),
            about_host(Type::PTR),
            about_host(Type::SRV),
            about_host(Type::ANY),
            with_question(0xa800, Type::SOA, |_| ()),
        ],
        vec![with_question(0x2000, Type::SOA, |builder| soa(builder, Section::Answer, 1))],
        vec![query(&|builder| drop(tsig::sign_request(builder, &key("client", 9), NOW)))],
        vec![
            query(&|builder| drop(tsig::sign_request(builder, &key("foreign", 9), NOW))),
            with_question(0x8400, Type::A, |_| ()),
        ],
        vec![query(&|builder| {
            public_key().write(builder, Section::Additional);
            let time = NOW.serial().0.to_be_bytes();
            let tag = signer().tag.to_be_bytes();
            let rdata =
                [&[0, 0, 15, 0, 0, 0, 0, 0][..], &time, &time, &tag, b"\x06signer\0", &[1; 64]];
            record(builder, Section::Additional, ".", Type::SIG, &rdata);
        })],
    ];
    for form in [Type::AXFR, Type::IXFR] {
        let part = |serial| {
            with_question(0x8400, form, |builder| {
                soa(builder, Section::Answer, serial);
                txt(builder, Section::Answer);
            })
        };
        all.push(vec![
            with_question(0, form, |builder| soa(builder, Section::Authority, 1)),
            part(2),
            part(2),
        ]);
    }

    let agreements = negotiations().map(|negotiation| negotiation.query);
    let others = [
        TkeyQuery::ping(NOW),
        TkeyQuery::delete(name("k"), Name::root(), [NOW; 2]),
        TkeyQuery::gss(name("k"), vec![0x60], [NOW; 2]),
    ];
    all.extend(
        agreements.chain(others).map(|query| vec![build(0, |builder| query.write(builder))]),
    );
    all
}

/// A negotiation for each method that needs no RSA key. One of them is on behalf of a host.
pub(super) fn negotiations() -> impl Iterator<Item = Negotiation> {
    let methods = [
        (MethodParameters::Ecdh(Curve::P256), None),
        (MethodParameters::Dh(DhGroup::well_known().unwrap()), None),
        (MethodParameters::ServerAssigned { wrapped: true }, Some(name("h.apps.example.test"))),
        (MethodParameters::Wrap(KeyWrap::Aes), None),
        (MethodParameters::Wrap(KeyWrap::TripleDes), None),
    ];
    methods.into_iter().map(|(method, on_behalf_of)| negotiation(method, on_behalf_of))
}

pub(super) fn negotiation(method: MethodParameters, on_behalf_of: Option<Name>) -> Negotiation {
    let proposal = Proposal {
        name: Some(name("k")),
        algorithm: Algorithm::DEFAULT,
        lifetime: Duration::from_secs(60),
        method,
        on_behalf_of,
    };
    Negotiation::new(&proposal, &ClientCredential::Tsig(key("client", 1)), NOW).unwrap()
}

/// Builds a message with a question about `example.test`. `finish` adds the records.
fn with_question(flags: u16, qtype: Type, finish: impl FnOnce(&mut MessageBuilder<'_>)) -> Vec<u8> {
    build(flags, |builder| {
        builder.question(&Question::new(name("example.test"), qtype));
        finish(builder);
    })
}

fn build(flags: u16, write: impl FnOnce(&mut MessageBuilder<'_>)) -> Vec<u8> {
    let mut frames = Frames::default();
    let mut builder = frames.builder(Header::new(7, Flags(flags)));
    write(&mut builder);
    builder.commit();
    frames.first().to_vec()
}

fn record(
    builder: &mut MessageBuilder<'_>,
    section: Section,
    owner: &str,
    rtype: Type,
    rdata: &[&[u8]],
) {
    builder.record(section, &name(owner), (rtype, Class::IN, 60), rdata);
}
