"""Under a slow or silent server, a client hears what the server did."""

import contextlib
import socket
import time

import dns.message
import dns.rcode
import pytest
from lab import wire
from lab.clients import addition, ask, dig, nsupdate, query
from lab.egress import Egress, toward
from lab.keys import CLIENT, UPSTREAM
from lab.process import eventually
from lab.scripted import Scripted
from lab.servers import ZONE, Bind, Proxy
from lab.slow_disk import SlowDiskBind
from lab.versions import BIND_VERSIONS, DEFAULT_BIND

TRANSPORTS = [wire.udp, wire.tcp]


def signed_addition(label):
    return wire.Chain(CLIENT).sign(addition(f"{label}.{ZONE}.").to_wire())


def serial(bind):
    return int(bind.records(ZONE, "SOA")[0].split()[2])


def slow_bind(start, seconds, version=DEFAULT_BIND):
    bind = start(SlowDiskBind, version=version, keys=[UPSTREAM, CLIENT])
    # The first update also makes the journal.
    assert ask(bind, addition(f"first.{ZONE}."), CLIENT).rcode() == 0
    bind.take_over_each_update(seconds)
    return bind


@pytest.mark.parametrize("args", [[], ["-v"]], ids=["udp", "tcp"])
def test_nsupdate_hears_that_a_slow_update_was_applied(start, args):
    proxy = start(Proxy, bind := slow_bind(start, 3.5), resign=True)
    result = nsupdate(proxy, f"update add slow.{ZONE} 60 A 192.0.2.1", key=CLIENT, args=args)
    assert result.returncode == 0, result.stdout
    assert bind.records(f"slow.{ZONE}", "A") == ["192.0.2.1"] and serial(bind) == 3


@pytest.mark.parametrize("version", BIND_VERSIONS)
@pytest.mark.parametrize("quota", [100, 8])
@pytest.mark.flood
def test_a_burst_of_updates_is_applied_whole_and_once(start, version, quota):
    options = f"update-quota {quota};"
    bind = start(Bind, version=version, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}", options=options)
    settings = "" if quota == 100 else f'upstream.named_conf = "{bind.folder}/named.conf"'
    proxy = start(Proxy, bind, settings, resign=True)
    unanswered = {}
    for number in range(600):
        (update := addition(f"host{number}.{ZONE}.")).id = number
        unanswered[number] = wire.Chain(CLIENT).sign(update.to_wire())
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.settimeout(2)
        for _ in range(5):
            # An impatient client's copies come while the first ones still wait.
            for update in [*unanswered.values()] * 2:
                sock.sendto(update, ("127.0.0.1", proxy.port))
            with contextlib.suppress(TimeoutError):
                while unanswered:
                    reply = sock.recv(512)
                    assert wire.rcode(reply) == wire.NOERROR
                    unanswered.pop(int.from_bytes(reply[:2]), None)
    assert not unanswered and serial(bind) == 601 and "too many DNS UPDATEs" not in bind.log


def test_a_slow_update_through_an_egress_entry_succeeds(start):
    egress = start(Egress, toward(bind := slow_bind(start, 3)))
    assert ask(egress.door, addition(f"slow.{ZONE}.")).rcode() == 0 and bind.records(f"slow.{ZONE}", "A")


@pytest.mark.parametrize("send", TRANSPORTS)
def test_a_late_reply_settles_the_replay_entry_and_the_audit_log(start, send):
    proxy = start(Proxy, bind := slow_bind(start, 1.5), 'upstream.timeout = "300ms"', resign=True)
    request = signed_addition("late")
    assert wire.rcode(send(proxy, request)) == wire.SERVFAIL
    (line,) = eventually(lambda: proxy.events(audit="update", late=True), "the late reply")
    assert (line["result"], line["identity"], line["changes"]) == (
        "NOERROR",
        CLIENT.name,
        f"add late.{ZONE}/A",
    )

    bind.take_over_each_update(0)
    assert nsupdate(bind, f"update delete late.{ZONE}", key=CLIENT).returncode == 0
    assert [wire.rcode(again(proxy, request)) for again in TRANSPORTS] == [0, 0]
    assert not bind.records(f"late.{ZONE}", "A")


def test_a_client_that_lost_its_connection_hears_the_result_when_it_asks_again(start):
    proxy, request = start(Proxy, bind := slow_bind(start, 1), resign=True), signed_addition("lost")
    with wire.Connection.to(proxy) as connection:
        connection.send(request)
        eventually(lambda: proxy.metric("upstream_in_flight"), "the update")
        connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, bytes([1, 0, 0, 0, 0, 0, 0, 0]))
    assert wire.rcode(wire.tcp(proxy, request)) == 0 and serial(bind) == 3
    assert [line["result"] for line in proxy.events(audit="update")] == ["NOERROR"]


@pytest.mark.parametrize("version", BIND_VERSIONS)
def test_200_pipelined_updates_to_a_slow_disk_all_succeed(start, version):
    # The server takes longer over a window of 23 updates than the timeout allows for one.
    bind = slow_bind(start, 0.04, version)
    proxy = start(Proxy, bind, 'upstream.timeout = "800ms"', resign=True)
    with wire.Connection.to(proxy) as connection:
        connection.send(*(signed_addition(f"h{n}") for n in range(200)))
        assert [wire.rcode(connection.receive()) for _ in range(200)] == [0] * 200
    assert serial(bind) == 202


def test_a_recursive_answer_that_takes_4_seconds_arrives(start):
    def slow(request):
        time.sleep(max(0, answers_at - time.monotonic()))
        yield request.reply([wire.record(b"\xc0\x0c", 1, bytes([192, 0, 2, 7]))])

    forwarders = f"forwarders {{ 127.0.0.1 port {start(Scripted, slow).port}; }}; forward only;"
    proxy = start(Proxy, start(Bind, options=f"recursion yes; {forwarders}"))
    answers_at = time.monotonic() + 4
    assert dig(proxy, "+short", "+tries=1", "+timeout=9", "slow.test", "A") == "192.0.2.7\n"


@pytest.mark.parametrize("fail", ["kill", "freeze"])
def test_a_server_that_is_known_to_be_down_fails_fast_and_gets_no_update(start, fail):
    proxy = start(Proxy, bind := start(Bind, keys=[UPSTREAM]), 'upstream.timeout = "60s"', resign=True)
    getattr(bind, fail)()
    proxy.await_ready(503)
    # The client waits 10 s, so a wait for the whole timeout would fail these.
    for tcp in (False, True):
        assert [ask(proxy, query(), key, tcp).rcode() for key in (None, CLIENT)] == [wire.SERVFAIL] * 2
    updates = {send: signed_addition(send.__name__) for send in TRANSPORTS}
    assert [wire.rcode(send(proxy, update)) for send, update in updates.items()] == [wire.SERVFAIL] * 2

    (bind.start if fail == "kill" else bind.thaw)()
    proxy.await_ready()
    assert serial(bind) == 1
    assert [wire.rcode(send(proxy, update)) for send, update in updates.items()] == [0, 0]
    assert serial(bind) == 3


def test_what_the_servers_rate_limit_drops_gets_no_answer_from_us(start):
    bind = start(Bind, options="rate-limit { responses-per-second 5; slip 0; };")
    proxy = start(Proxy, bind, 'upstream.timeout = "500ms"')
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.connect(("127.0.0.1", proxy.port))
        for _ in range(60):
            sock.send(query().to_wire())
        eventually(lambda: proxy.metric("requests_total") == 60, "the end of each query")
        sock.setblocking(False)
        results = []
        with contextlib.suppress(BlockingIOError):
            while True:
                results.append(wire.rcode(sock.recv(999)))
    assert set(results) == {0} and len(results) <= 10
    assert proxy.metric("failures_total", cause="unanswered") == 60 - len(results)
    assert proxy.http("/readyz")[0] == 200


@pytest.mark.parametrize("options", ["", "max-udp-size 700;", "edns-udp-size 700; max-udp-size 700;"])
def test_a_signed_reply_is_no_longer_than_binds_own(start, options):
    limit = 700 if options else 1232
    lengths = range(limit - 200, limit, 20)
    records = "".join(f"r{n} TYPE65280 \\# {n} {'00' * n}\n" for n in lengths)
    bind = start(Bind, keys=[CLIENT], records=records, options=options)
    # BIND does not advertise max-udp-size, so alone it can only be read from named.conf.
    settings = f'upstream.named_conf = "{bind.folder}/named.conf"' * options.startswith("max")
    proxy = start(Proxy, bind, settings)
    truncated = set()
    for length in lengths:
        request = query(f"r{length}.{ZONE}", "TYPE65280", use_edns=0, payload=4096).to_wire()
        ours, theirs = (wire.udp(server, wire.Chain(CLIENT).sign(request)) for server in (proxy, bind))
        assert len(ours) <= limit and wire.flags(ours) & wire.TC <= wire.flags(theirs) & wire.TC
        truncated.add(wire.flags(ours) & wire.TC)
    assert truncated == {0, wire.TC}


def test_our_own_reply_to_an_unknown_edns_version_is_binds(start):
    proxy = start(Proxy, bind := start(Bind, acl="none"))
    request = query(rdtype="AXFR", use_edns=1).to_wire()
    ours, theirs = (dns.message.from_wire(wire.tcp(server, request)) for server in (proxy, bind))
    assert ours.rcode() == theirs.rcode() == dns.rcode.BADVERS
    assert (ours.edns, ours.flags, ours.question) == (theirs.edns, theirs.flags, theirs.question)


@pytest.mark.parametrize("key", [None, CLIENT], ids=["unsigned", "signed"])
def test_keepalive_gives_our_timeout_and_the_servers_padding_stays_behind(start, key):
    bind = start(Bind, options="tcp-advertised-timeout 900; response-padding { any; } block-size 128;")
    proxy, asked = (
        start(Proxy, bind, 'limits.tcp_idle = "7s"'),
        ("+tcp", "+keepalive", "+padding=64", ZONE, "SOA"),
    )
    theirs, ours = dig(bind, *asked), dig(proxy, *asked, key=key)
    assert "KEEPALIVE: 90.0 secs" in theirs and "; PAD" in theirs
    assert "KEEPALIVE: 7.0 secs" in ours and "; PAD" not in ours and "ANSWER: 1" in ours
