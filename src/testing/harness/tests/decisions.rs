//! Every mode, set of rules, sender and request, with what becomes of it in `decisions.txt`.
//!
//! After a change that is meant, `RECORD_DECISIONS=1 cargo test decisions` writes that file anew.

use std::fmt::Write;
use std::{env, fs};

use indexmap::IndexMap;

use super::*;
use crate::policy::GrantSpec;
use crate::proxy::TlsUse;
use crate::tkey::kx;
use crate::util::time::Timestamp;

const PREFACE: &str = "\
What becomes of each request. decisions.rs has the modes, the senders and the requests.

named.conf, where there is one, has the keys client, plain, guest and old, which is an MD5 key. It has
example.test as a primary zone that client may update, and secondary.test as a secondary one, and ignores 192.0.2.66.
keys.files has client, plain, guest, own and the upstream key. A sender is at 198.51.100.1 unless it says
otherwise. Its own name is www.example.test, and the other name is mail.example.test.
";

const IN_PLACE: &str = "upstream.authorizes = true\nupstream.client_address = 'transparent'\n";
const NAMED_CONF: &str = "upstream.named_conf = 'named.conf'\n";

const MODES: [(&str, &[&str]); 4] = [
    ("a gate", &[]),
    ("a gate with named.conf and upstream.key", &[NAMED_CONF, RESIGN]),
    ("in place with named.conf", &[IN_PLACE, NAMED_CONF]),
    ("in place with upstream.key and no named.conf", &[IN_PLACE, RESIGN]),
];

/// The settings that every set of rules has.
const COMMON: &str = "keys.public_files = ['pc.key']\nsig0.key_file = 'server.private'\n\
    limits.keys_per_identity = 1000\nlimits.negotiation_rate = 9000\nlimits.signature_rate = 9000\n";

const GRANTS: &str = "\
[[grant]]
identity = 'client.example.test'
allow = ['update', 'tkey', 'delegate']
zones = ['example.test', 'secondary.test', 'host.test']
except_names = ['mail.example.test']
types = ['A']
[[grant]]
identity = 'own'
allow = ['update', 'transfer', 'notify', 'recursion']
upstream_key = 'guest'
[[grant]]
identity = 'pc.example.test'
allow = ['update', 'tkey']
names = ['www.example.test']
[[grant]]
identity = 'host.test'
allow = ['update', 'tkey']
[[grant]]
identity = 'old'
allow = ['update']
types = ['A']";

const RULES: [&str; 8] = [
    "",
    GRANTS,
    "unsigned.update = ['10.0.0.1']\nunsigned.transfer = ['10.0.0.1']\nunsigned.recursion = ['10.0.0.1']",
    "keys.passthrough = ['old', 'nobody']\ntkey.gss_passthrough = true\nunsigned.notify = []",
    "# The server does not reject a bad TSIG.\nkeys.passthrough = ['old']\nunsigned.update = []",
    "[[grant]]\nunsigned = true\nfrom = ['10.0.0.1']\nallow = ['update']\nnames = ['www.example.test']\ntypes = ['A']",
    "unsigned.update = ['10.0.0.1']\n[[grant]]\nunsigned = true\nfrom = ['10.0.0.1']\nallow = ['update']\n\
     names = ['www.example.test']\nupstream_key = 'guest'",
    "upstream.forwards_updates_to_proxy = true\n[[grant]]\nidentity = '*'\nallow = ['update', 'transfer']\nrequire_tls = true",
];

/// How a sender signs.
enum Signing {
    Not,
    Tsig(TestKey),
    AnHourAgo(TestKey),
    Sig0(TestPair),
}

fn md5_key() -> TestKey {
    key("old").with_algorithm("hmac-md5")
}

fn delegation(query: &TkeyRequest) -> Packet {
    query.packet().additional(record("host.test", KX, &[0; 3]))
}

/// Each request, and whether it comes over TLS.
fn requests() -> Vec<(&'static str, Packet, bool)> {
    let www = record("www.example.test", A, &[192, 0, 2, 1]);
    let deletion = meta_record("www.example.test", ANY, &[]);
    let secondary = Packet::new(UPDATE).question("secondary.test", SOA, IN);
    let two_tkeys = TkeyRequest::ecdh().head().question("other.test", TKEY, ANY);
    let plain = [
        ("query", query()),
        ("recursion", Packet::new(RD).question("elsewhere.test", A, IN)),
        ("own name", request(UPDATE).authority(www.clone())),
        ("other name", addition("mail")),
        ("deletion", request(UPDATE).authority(deletion)),
        ("secondary", secondary),
        ("transfer", axfr()),
        ("notify", request(NOTIFY)),
        ("opcode 2", request(2 << 11)),
        ("ecdh", TkeyRequest::ecdh().packet()),
        ("delegation", delegation(&TkeyRequest::ecdh())),
        ("ping", TkeyRequest::new(PING).packet()),
        ("mode 7", TkeyRequest::new(7).packet()),
        ("gss", TkeyRequest::new(GSS).packet()),
        ("two questions", two_tkeys),
    ];
    let over_tls = [("TLS update", request(UPDATE).authority(www)), ("TLS transfer", axfr())];
    let plain = plain.into_iter().map(|(name, packet)| (name, packet, false));
    plain.chain(over_tls.map(|(name, packet)| (name, packet, true))).collect()
}

/// Starts a proxy under `rules`, with the keys that its senders have negotiated before those applied.
fn start(mode: &str, rules: &str) -> (Harness, Vec<(&'static str, &'static str, Signing)>) {
    let shared = [client_key(), key("plain"), key("guest"), md5_key()];
    let folder = ConfigFolder::new(&format!("{mode}{COMMON}{GRANTS}"));
    let signer = TestPair::ed25519("pc.example.test", 2);
    let server = TestPair::ed25519("ns1", 1);
    let zones = "options { blackhole { 192.0.2.66; }; }; zone example.test { type primary; allow-update { key client.example.test; }; };\
                 \
                 zone secondary.test { type secondary; };";
    folder
        .keys(&[&key("plain"), &key("guest"), &key("own")])
        .file("named.conf", &(shared.iter().map(TestKey::statement).collect::<String>() + zones))
        .file("pc.key", &signer.public_file())
        .file("server.key", &server.public_file())
        .file("server.private", &server.private_file());
    let mut h = Harness::start(folder, 1);
    h.server.keys.extend(shared.into_iter().chain([key("own")]));
    h.client.transport = Tcp;

    let hosts = vec![(1, "client.example.test".parse().unwrap())];
    h.exchangers = Ok(kx::Exchangers { hosts, signed_until: Timestamp(START + 3600) });
    let negotiated = h.negotiate(&TkeyRequest::ecdh(), &client_key());
    let query = TkeyRequest::ecdh();
    let delegated = query.key(&h.ask(&delegation(&query), &client_key()), None);
    let allow = ["update", "tkey"].map(String::from).into();
    h.create_api_key(&key("api"), &GrantSpec { allow, ..GrantSpec::default() });

    let mut loaded = h.folder.settings(&format!("{mode}{COMMON}{rules}")).load().rules;
    loaded.offers_tls = true;
    let address = loaded.upstream.address();
    h.proxy().replace_rules(loaded, h.clock.now());
    h.proxy().set_upstream_verifies(address, !rules.contains("does not reject"));

    let usual = "198.51.100.1";
    let listed = "10.0.0.1";
    let senders = vec![
        ("unsigned", usual, Signing::Not),
        ("unsigned, at 10.0.0.1", listed, Signing::Not),
        ("unsigned, at 192.0.2.66", "192.0.2.66", Signing::Not),
        ("key client", usual, Signing::Tsig(client_key())),
        ("key plain", usual, Signing::Tsig(key("plain"))),
        ("key plain, at 10.0.0.1", listed, Signing::Tsig(key("plain"))),
        ("key own", usual, Signing::Tsig(key("own"))),
        ("a key that client has negotiated", usual, Signing::Tsig(negotiated)),
        ("a key that client has got for host.test", usual, Signing::Tsig(delegated)),
        ("an API key that may update and negotiate", usual, Signing::Tsig(key("api"))),
        ("SIG(0) by pc.example.test", usual, Signing::Sig0(signer)),
        ("key client with a wrong secret", usual, Signing::Tsig(client_key().with_wrong_secret())),
        ("key client, an hour ago", usual, Signing::AnHourAgo(client_key())),
        ("key old", usual, Signing::Tsig(md5_key())),
        ("key old, at 10.0.0.1", listed, Signing::Tsig(md5_key())),
        ("an unknown key", usual, Signing::Tsig(key("unknown"))),
        ("SIG(0) by nobody", usual, Signing::Sig0(TestPair::ed25519("nobody", 3))),
    ];
    (h, senders)
}

/// Sends a request, and says what has become of it.
fn outcome(h: &mut Harness, plain: &Packet, signed: &Packet) -> String {
    h.server.received.clear();
    let reply = h.replies(signed).pop();
    let is_same_opcode = |sent: &&Packet| sent.flags() & OPCODE == plain.flags() & OPCODE;
    let Some(sent) = h.server.received.iter().map(|it| &it.packet).find(is_same_opcode) else {
        let failure = h.report().result.as_ref().err();
        return match (failure, reply) {
            (None, _) => "answered by the proxy".into(),
            (Some(failure), None) => format!("dropped, {}", <&str>::from(failure.cause())),
            (Some(failure), Some(reply)) => {
                let has_tkey = reply.section(ANSWER).iter().any(|record| record.rtype == TKEY);
                let (code, place) = if has_tkey {
                    (failure.tkey_result(), " in a TKEY")
                } else {
                    (failure.rcode(), "")
                };
                format!("{code}{place}, {}", <&str>::from(failure.cause()))
            }
        };
    };
    if sent[2..] == signed[2..] {
        return "forwarded as it came".into();
    }
    let (body, tsig) = sent.split_tsig();
    let key = tsig.map_or("unsigned".into(), |tsig| format!("under {}", tsig.key));
    let change = if body[4..] != plain[4..] {
        ", rewritten"
    } else if body.flags() != plain.flags() {
        ", without RD"
    } else {
        ""
    };
    format!("forwarded {key}{change}")
}

fn describe(mode: &str, rules: &str, text: &mut String) {
    let (mut h, senders) = start(mode, rules);
    let mut ids = 1..;
    for (sender, address, signing) in senders {
        h.move_client(address);
        let mut outcomes = IndexMap::<_, Vec<_>>::new();
        for (name, request, is_over_tls) in requests() {
            let plain = request.with_id(ids.next().unwrap());
            let signed = match &signing {
                Signing::Not => plain.clone(),
                Signing::Tsig(key) => h.chain(key).sign(&plain),
                Signing::AnHourAgo(key) => h.chain(key).sign_with(&plain, |it| it.time -= 3600),
                Signing::Sig0(pair) => pair.sign(&plain, START - 300, START + 300),
            };
            h.client.tls = is_over_tls.then_some(TlsUse::Transfers);
            outcomes.entry(outcome(&mut h, &plain, &signed)).or_default().push(name);
        }
        if matches!(signing, Signing::Not) {
            let unreadable = Packet([&query()[..], &[0]].concat());
            h.server.script(|request| vec![Packet::new(QR | FORMERR).with_id(request.packet.id())]);
            outcomes
                .entry(outcome(&mut h, &unreadable, &unreadable))
                .or_default()
                .push("unreadable");
            h.server.end_script();
        }
        writeln!(text, "  {sender}").unwrap();
        let most = outcomes.iter().max_by_key(|(_, names)| names.len()).unwrap().0.clone();
        outcomes.shift_remove(&most);
        for (outcome, names) in &outcomes {
            writeln!(text, "    {outcome}: {}", names.join(", ")).unwrap();
        }
        writeln!(text, "    {most}: {}", if outcomes.is_empty() { "all" } else { "the rest" })
            .unwrap();
    }
}

#[test]
fn every_decision_is_as_recorded() {
    let mut text = PREFACE.to_owned();
    for (number, rules) in (1..).zip(RULES) {
        writeln!(
            text,
            "\n==== Rules {number}\n\n{}",
            if rules.is_empty() { "none" } else { rules }
        )
        .unwrap();
        for (name, mode) in MODES {
            writeln!(text, "\n== Rules {number}, {name}").unwrap();
            describe(&mode.concat(), rules, &mut text);
        }
    }
    let path = format!("{}/{}", env!("CARGO_MANIFEST_DIR"), file!().replace(".rs", ".txt"));
    if env::var_os("RECORD_DECISIONS").is_some() {
        fs::write(&path, &text).unwrap();
    }
    let recorded = fs::read_to_string(&path).unwrap();
    for (line, (now, before)) in (1..).zip(text.lines().zip(recorded.lines())) {
        assert_eq!(now, before, "{path}:{line}");
    }
    assert_eq!(text.len(), recorded.len());
}
