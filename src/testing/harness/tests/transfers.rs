//! Transfer streams that real servers will not produce on demand.

use super::*;

fn over_tcp(settings: &str) -> Harness {
    let mut h = Harness::new(&format!("unsigned.transfer = ['any']\n{settings}"));
    h.client.transport = Tcp;
    h
}

fn address() -> TestRecord {
    record("a.example.test", A, &[0; 4])
}

fn answers(messages: &[Packet]) -> Vec<TestRecord> {
    messages.iter().flat_map(|message| message.section(ANSWER)).collect()
}

#[test]
fn every_form_ends_where_it_should() {
    let a = address;
    let forms = [
        ("whole zone", axfr(), vec![soa(5), a(), a(), soa(5)]),
        ("zone with only an SOA", axfr(), vec![soa(5), soa(5)]),
        ("up to date", ixfr(5), vec![soa(5)]),
        ("client ahead", ixfr(9), vec![soa(5)]),
        ("whole zone for an IXFR", ixfr(1), vec![soa(5), a(), soa(5)]),
        ("only an SOA for an IXFR", ixfr(1), vec![soa(5), soa(5)]),
        ("one difference", ixfr(4), vec![soa(5), soa(4), a(), soa(5), a(), soa(5)]),
        ("empty differences", ixfr(3), [5, 3, 4, 4, 5, 5].map(soa).into()),
        ("serial wraps", ixfr(u32::MAX), vec![soa(1), soa(u32::MAX), soa(1), a(), soa(1)]),
    ];
    for mut h in ["", RESIGN].map(over_tcp) {
        for (form, request, records) in &forms {
            for per_message in [1, 2, 100] {
                let sent = records.clone();
                h.server.script(move |request| request.stream(&sent, per_message));
                assert_eq!(answers(&h.transfer(request, &client_key())), *records, "{form}");
                assert_eq!(answers(&h.replies(request)), *records, "{form}");
            }
        }
        assert_eq!(h.metric("failures_total", &[]), 0);
    }
}

#[test]
fn an_ixfr_over_udp_is_one_reply() {
    let mut h = Harness::new("");
    h.server.script(|request| request.stream(&[soa(5)], 1));
    assert_eq!(h.ask(&ixfr(1), &client_key()).section(ANSWER), [soa(5)]);
    assert_eq!(h.metric("transfers_total", &[("outcome", "forwarded")]), 1);
}

/// A transfer whose first and last messages are signed, with `unsigned` messages between them.
fn sparse(request: &mut ServerRequest, unsigned: usize) -> Vec<Packet> {
    let mut messages = request.stream(&[soa(1)], 1);
    let more = request.more(&[address()]);
    messages.extend((0..unsigned).map(|_| request.chain.as_mut().unwrap().skip(more.clone())));
    messages.push(request.signed(request.more(&[soa(1)])));
    messages
}

#[test]
fn up_to_99_unsigned_messages_in_a_row_each_go_out_signed() {
    let mut h = over_tcp(RESIGN);
    h.server.script(|request| sparse(request, 99));
    let messages = h.transfer(&axfr(), &client_key());
    assert_eq!((messages.len(), answers(&messages).len()), (101, 101));
}

#[test]
fn nothing_unverified_of_a_broken_stream_reaches_the_client() {
    use UpstreamError::{Closed, Timeout};

    type Damage = fn(&mut Vec<Packet>);
    let cases: [(usize, Damage, _, _); 6] = [
        (100, |_| (), Timeout, Cause::UpstreamUnsigned),
        (
            3,
            |stream| stream[2] = stream[2].clone().flipped(1),
            Timeout,
            Cause::UpstreamBadSignature,
        ),
        (3, |stream| stream[4] = stream[4].split_tsig().0, Timeout, Cause::UpstreamUnsigned),
        (3, |stream| stream.truncate(4), Closed, Cause::UpstreamUnreachable),
        (3, |stream| stream.truncate(4), Timeout, Cause::UpstreamTimeout),
        (0, |stream| stream[1] = stream[1].cut(30), Timeout, Cause::UpstreamBadReply),
    ];
    let mut h = over_tcp(RESIGN);
    for (unsigned, damage, silence, cause) in cases {
        h.server.silence = silence;
        h.server.script(move |request| {
            let mut stream = sparse(request, unsigned);
            damage(&mut stream);
            stream
        });
        let messages = h.transfer(&axfr(), &client_key());
        assert_eq!(
            (rcodes(&messages), answers(&messages)),
            (vec![NOERROR, SERVFAIL], vec![soa(1)])
        );
        h.assert_failed(cause, "");
    }
}

#[test]
fn a_cut_stream_is_an_error_for_an_unsigned_client_too() {
    let mut h = over_tcp("");
    h.server.silence = UpstreamError::Closed;
    h.server.script(|request| request.stream(&[soa(1), address()], 2));
    assert_eq!(rcodes(&h.replies(&axfr())), [NOERROR, SERVFAIL]);
}

#[test]
fn a_full_message_is_split_without_changing_its_records() {
    let full = |len| {
        let exchanger =
            |preference| at_qname(MX, &[&[0, preference], &b"\x04mail"[..], &QNAME].concat());
        let records =
            [soa(1), at_qname(PRIVATE, &vec![0; len])].into_iter().chain((0..12).map(exchanger));
        axfr().with_flags(QR | AA).answers(&Vec::from_iter(records.chain([soa(1)])))
    };
    let mut h = over_tcp("");
    let sent = full(65535 - full(0).len());
    let expected = sent.decode().answers;
    h.server.script(move |_| vec![sent.clone().with_id(UPSTREAM_ID)]);
    let messages = h.transfer(&axfr(), &client_key());
    assert!(messages.len() > 1);
    assert_eq!(
        Vec::from_iter(messages.iter().flat_map(|message| message.decode().answers)),
        expected
    );
}

#[test]
fn a_record_that_cannot_be_signed_ends_the_transfer() {
    let mut h = over_tcp("");
    h.server
        .script(|request| request.stream(&[soa(1), record(".", PRIVATE, &[0; 65500]), soa(1)], 1));
    assert_eq!(rcodes(&h.transfer(&axfr(), &client_key())), [NOERROR, SERVFAIL]);
    h.assert_failed(Cause::TooLarge, "no room for a signature");
}
