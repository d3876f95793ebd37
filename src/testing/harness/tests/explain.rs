//! `explain` says what happens on the wire, for random grants and requests.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};

use super::in_place::in_place;
use super::*;
use crate::proxy::{AccessExplanation, AccessQuestion, Failure, RequestKind, TlsUse};
use crate::testing;
use crate::util::text::Place;
use crate::wire;

const HOST: &str = "client.example.test";
const NAMES: &[&str] = &["a.example.test", "b.a.example.test", HOST];
const TYPES: &[u16] = &[A, TXT, PTR, SRV, NS, ANY];

/// A line that sets `field` to some of `values`, or an empty one.
fn filter(
    field: &'static str,
    values: &'static [&str],
    odds: f64,
) -> impl Strategy<Value = String> + use<> {
    let values = option::weighted(odds, subsequence(values, 1..=values.len().min(2)));
    values.prop_map(move |values| {
        values.map_or("".into(), |values| format!("{field} = {values:?}\n"))
    })
}

fn grant() -> impl Strategy<Value = String> {
    const GRANTEES: &[&str] = &[
        "identity = 'client.example.test'\n",
        "identity = '*'\n",
        "identity = '*'\nfrom = ['10.0.0.0/8']\n",
        "identity = '*.test'\nupstream_key = 'client.example.test'\n",
        "identity = '*'\nrequire_tls = true\n",
        "unsigned = true\nfrom = ['192.0.2.0/24']\n",
    ];
    let rights = subsequence(&["transfer", "notify", "recursion", "tkey"][..], 0..3);
    let filters = vec![
        filter("zones", &["example.test", "*.example.test", "self"], 0.4),
        filter("names", &["*.example.test", "a.example.test", "self", "*.a.example.test"], 0.5),
        filter("except_names", &["b.a.example.test", "self"], 0.2),
        filter("types", &["A", "TXT", "PTR", "SRV"], 0.4),
        filter("except_types", &["TXT", "DS"], 0.2),
        filter("targets", &["self", "a.example.test"], 0.3),
    ];
    (select(GRANTEES), rights, prop::bool::weighted(0.8), filters).prop_map(
        |(grantee, mut rights, updates, filters)| {
            rights.retain(|&right| right != "tkey" || grantee.starts_with("identity"));
            rights.extend(updates.then_some("update"));
            format!("[[grant]]\n{grantee}allow = {rights:?}\n{}", filters.concat())
        },
    )
}

/// A request, from which both a message and a question are made.
#[derive(Clone, Debug)]
struct Case {
    key: Option<TestKey>,
    from: &'static str,
    is_over_tls: bool,
    action: RequestKind,
    zone: &'static str,
    name: &'static str,
    rtype: u16,
    target: &'static str,
    deletes: bool,
}

fn case() -> impl Strategy<Value = Case> {
    use RequestKind::*;
    let actions = &[Update, Update, Update, Update, Query, Recursion, Transfer, Notify, Tkey][..];
    let keys = vec![
        None,
        Some(client_key()),
        Some(client_key()),
        Some(upstream_key()),
        Some(key("theirs")),
    ];
    let client = (select(keys), select(&["10.0.0.1", "192.0.2.1"][..]), any::<bool>());
    let record = (select(NAMES), select(TYPES), select(NAMES), any::<bool>());
    (client, select(actions), prop::bool::weighted(0.8), record).prop_map(
        |((key, from, is_over_tls), action, is_in_apex_zone, (name, rtype, target, deletes))| {
            let zone = if is_in_apex_zone { "example.test" } else { name };
            Case { key, from, is_over_tls, action, zone, name, rtype, target, deletes }
        },
    )
}

impl Case {
    fn has_target(&self) -> bool {
        self.action == RequestKind::Update && matches!(self.rtype, PTR | SRV)
    }

    fn question(&self) -> AccessQuestion {
        let has_record = matches!(
            self.action,
            RequestKind::Update | RequestKind::Query | RequestKind::Recursion
        );
        AccessQuestion {
            identity: self.key.as_ref().map(|key| key.name.parse().unwrap()),
            from: self.from.parse().ok(),
            is_over_tls: self.is_over_tls,
            action: self.action,
            zone: Some(testing::name(self.zone)),
            name: has_record.then(|| testing::name(self.name)),
            rtype: has_record.then_some(wire::Type(self.rtype)),
            target: self.has_target().then(|| testing::name(self.target)),
            deletes: self.deletes && self.action == RequestKind::Update,
        }
    }

    fn packet(&self) -> Packet {
        let data = match self.rtype {
            PTR | NS => name(self.target),
            SRV => [vec![0; 6], name(self.target)].concat(),
            _ => vec![3, 0, 2, 1],
        };
        let added = record(self.name, self.rtype, &data);
        let change = if !self.deletes && self.rtype != ANY {
            added
        } else if self.has_target() {
            TestRecord { class: NONE, ttl: 0, ..added }
        } else {
            meta_record(self.name, self.rtype, b"")
        };
        match self.action {
            RequestKind::Query => Packet::new(0).question(self.name, self.rtype, IN),
            RequestKind::Recursion => Packet::new(RD).question(self.name, self.rtype, IN),
            RequestKind::Update => {
                Packet::new(UPDATE).question(self.zone, SOA, IN).authority(change)
            }
            RequestKind::Transfer => Packet::new(0).question(self.zone, AXFR, IN),
            RequestKind::Notify => Packet::new(NOTIFY).question(self.zone, SOA, IN),
            RequestKind::Tkey | RequestKind::Delegate => TkeyRequest::ecdh().packet(),
        }
    }

    /// Sends the request to a server that allows everything, and returns why it failed, if it did.
    fn send(&self, h: &mut Harness) -> Option<Cause> {
        h.advance(1);
        h.move_client(self.from);
        (h.client.transport, h.client.tls) = (Tcp, self.is_over_tls.then_some(TlsUse::Transfers));
        // Only the answer to a recursive query is from the server's cache.
        let flags = if self.action == RequestKind::Recursion { RA } else { AA };
        h.server.received.clear();
        h.server.keys = vec![client_key(), upstream_key(), key("theirs")];
        h.server.script(move |request| {
            let records =
                if request.packet.asked().1 == AXFR { vec![soa(1); 2] } else { vec![soa(1)] };
            vec![request.signed(request.reply(flags).answers(&records))]
        });
        let packet = self.packet();
        h.replies(&self.key.as_ref().map_or(packet.clone(), |key| h.chain(key).sign(&packet)));
        h.cause()
    }
}

fn start(is_in_place: bool, settings: &str, grants: &[String]) -> Harness {
    let settings = format!("keys.passthrough = ['theirs']\n{settings}{}", grants.concat());
    let h = if is_in_place { in_place(&settings) } else { Harness::new(&settings) };
    h.proxy().set_upstream_verifies(h.proxy().rules().upstream.address(), true);
    h
}

/// The index of the grant that an explanation cites, by its line in the settings.
fn cited(explanation: &AccessExplanation) -> Option<usize> {
    let Place::Line(file, line) = &explanation.outcome.grant.as_ref()?.place else {
        panic!("no line")
    };
    let text = std::fs::read_to_string(file).unwrap();
    let before = Vec::from_iter(text.lines().take(*line));
    assert_eq!(before.last(), Some(&"[[grant]]"));
    Some(before.iter().filter(|&&line| line == "[[grant]]").count() - 1)
}

proptest! {
    #![proptest_config(testing::seeded())]

    #[test]
    fn explain_agrees_with_the_wire(
        is_in_place in any::<bool>(),
        settings in select(&["", RESIGN, "unsigned.update = ['10.0.0.0/8']\nunsigned.query = ['10.0.0.0/8']\n"][..]),
        grants in vec(grant(), 0..5),
        cases in vec(case(), 16),
    ) {
        let mut h = start(is_in_place, settings, &grants);
        for case in cases {
            prop_assert_eq!(case.question().check(), Ok(()));
            let explanation = h.proxy().explain(case.question(), crate::proxy::TableKnowledge::Live, h.clock.now());
            let cause = explanation.outcome.result.as_ref().err().map(Failure::cause);
            prop_assert_eq!(cause, case.send(&mut h), "{:?}", case);
            if let (None, Some(sent)) = (cause, h.server.received.last()) {
                let is_own_key = is_in_place || case.key == Some(key("theirs"));
                let own_key = if is_own_key { case.key.as_ref().map(|key| key.name.clone()) } else { None };
                let expected = explanation.upstream_key.as_ref().map(ToString::to_string).or(own_key);
                prop_assert_eq!(sent.packet.split_tsig().1.map(|tsig| tsig.key), expected, "{:?}", case);
            }
            if let (None, Some(index)) = (cause, cited(&explanation)) {
                let mut alone = start(is_in_place, settings, &grants[index..=index]);
                prop_assert_eq!(case.send(&mut alone), None, "grant {} alone, {:?}", index, case);
            }
        }
    }
}

#[test]
fn a_key_that_has_ended_is_refused_and_no_address_is_not_a_blackholed_one() {
    let mut h = in_place("");
    let negotiated = h.negotiate(&TkeyRequest::ecdh(), &client_key());
    let cause = |h: &Harness, from: &str| {
        let identity = negotiated.name.parse().ok();
        let from = from.parse().ok();
        let question =
            AccessQuestion { identity, from, action: RequestKind::Tkey, ..Default::default() };
        h.proxy()
            .explain(question, crate::proxy::TableKnowledge::Live, h.clock.now())
            .outcome
            .result
            .err()
            .map(|failure| failure.cause())
    };
    assert_eq!([cause(&h, ""), cause(&h, "192.0.2.66")], [None, Some(Cause::Unanswered)]);
    h.advance(4000);
    assert_eq!(cause(&h, ""), Some(Cause::ExpiredKey));
}

#[test]
fn the_nearest_grant_is_the_one_that_a_request_gets_furthest_with() {
    let grants = [
        "allow = ['transfer']",
        "allow = ['update']\nzones = ['other.test']",
        "allow = ['update']\nzones = ['example.test']\nnames = ['*.x.example.test']",
        "allow = ['update']\nzones = ['example.test']\nnames = ['*.c.a.example.test']",
        "allow = ['update']\nzones = ['example.test']\nnames = ['self']\ntypes = ['A']",
    ];
    let h = start(false, "", &grants.map(|rest| format!("[[grant]]\nidentity = '*'\n{rest}\n")));
    for (name, cause, nearest) in [
        ("b.a.example.test", Cause::NameNotGranted, 3),
        ("x.example.test", Cause::NameNotGranted, 2),
        (HOST, Cause::TypeNotGranted, 4),
    ] {
        let question = AccessQuestion {
            identity: HOST.parse().ok(),
            action: RequestKind::Update,
            name: Some(testing::name(name)),
            rtype: Some(wire::Type::TXT),
            ..AccessQuestion::default()
        };
        let explanation =
            h.proxy().explain(question, crate::proxy::TableKnowledge::Live, h.clock.now());
        assert_eq!(explanation.outcome.result.as_ref().unwrap_err().cause(), cause);
        assert_eq!(cited(&explanation), Some(nearest), "{name}");
    }
}
