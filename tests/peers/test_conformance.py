"""The requirements in docs/conformance.md that no other test shows, and that page's test names."""

import contextlib
import re
import threading
import time
from pathlib import Path

import pytest
from lab import tkey, wire
from lab.clients import dig
from lab.keys import CLIENT, UPSTREAM, Key
from lab.process import run
from lab.scripted import Scripted
from lab.servers import ZONE, Bind, Proxy, cli
from lab.tkey import Ecdh, Query, ResolverAssigned, ServerAssigned, accepts
from lab.wire import Chain

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def proxy(start_shared):
    upstream = start_shared(Scripted, lambda request: [request.signed(request.reply())])
    settings = 'tkey.modes = ["ecdh", "server-assigned", "resolver-assigned"]\ntkey.key_wrap = ["3des"]'
    return start_shared(Proxy, upstream, settings, resign=True)


def command(verb, server, folder, *args):
    (folder / "key").write_text(UPSTREAM.statement)
    return cli("tkey", verb, "--server", f"127.0.0.1:{server.port}", "--key", folder / "key", *args)


def test_every_test_that_the_page_names_exists():
    rows = [row for row in (ROOT / "docs/conformance.md").read_text().splitlines() if row.startswith("|")]
    named = {name for row in rows for name in re.findall(r"`(\w+_\w+)`", row)}
    defined = set()
    for files, pattern in [
        (ROOT.glob("tests/peers/test_*.py"), r"^def (test_\w+)"),
        (ROOT.glob("src/**/*.rs"), r"#\[test\]\s+fn (\w+)"),
    ]:
        defined |= {name for file in files for name in re.findall(pattern, file.read_text(), re.M)}
    assert len(named) > 50 and named - defined == set()


@pytest.mark.parametrize("fault", ["wrong MAC", "no MAC"])
def test_the_connection_of_a_transfer_that_fails_verification_is_closed(start, fault):
    closed = threading.Event()

    def script(request):
        yield request.signed(request.reply([wire.soa(1)]))
        more = request.reply([wire.record(b"\0", 1, bytes(4))], question=False)
        # The generator is closed when a write fails.
        with contextlib.suppress(GeneratorExit):
            while True:
                yield Chain(UPSTREAM).sign(more) if fault == "wrong MAC" else more
                time.sleep(0.001)
        closed.set()

    proxy = start(Proxy, start(Scripted, script), resign=True)
    with wire.Connection.to(proxy) as connection:
        connection.send(Chain(CLIENT).sign(wire.message([wire.question(qtype=252)])))
        assert [wire.rcode(connection.receive()) for _ in range(2)] == [wire.NOERROR, wire.SERVFAIL]
        assert closed.wait(10)


def test_3des_wrapping_agrees_with_openssl(proxy, tmp_path):
    def openssl(data, *args):
        (tmp_path / "in").write_bytes(data)
        files = "-in", tmp_path / "in", "-out", tmp_path / "out"
        result = run("openssl", "enc", "-des3-wrap", "-K", CLIENT.secret[:24].hex(), *files, *args)
        assert result.returncode == 0, result.stdout
        return (tmp_path / "out").read_bytes()

    reply = ServerAssigned().query.send(proxy)
    assert accepts(proxy, Key(reply.name, secret=openssl(reply.tkey.key[1:], "-d")))
    agreement = ResolverAssigned("3des")
    agreement.query.data = b"\1" + openssl(agreement.chosen)
    assert accepts(proxy, agreement.run(proxy))


@pytest.mark.parametrize(
    ("args", "mode", "scheme"),
    [
        ("", tkey.ECDH, 13),
        ("--mode dh", tkey.DH, 2),
        ("--mode server-assigned", tkey.SERVER_ASSIGNED, 8),
        ("--mode resolver-assigned --wrap aes", tkey.RESOLVER_ASSIGNED, None),
    ],
)
def test_our_tkey_queries_have_the_prescribed_form(start, tmp_path, args, mode, scheme):
    server = start(Scripted, lambda request: [request.signed(request.reply(flags=wire.REFUSED))])
    names = set()
    for _ in range(2):
        assert "REFUSED" in command("negotiate", server, tmp_path, *args.split()).stdout
        request = server.requests[-1]
        query = tkey.Reply(request.plain)
        assert (wire.flags(request.data), request.question) == (0, wire.question(query.name, tkey.TKEY, 255))
        assert (query.section, query.tkey.mode, query.error, request.tsig.key) == (2, mode, 0, UPSTREAM.name)
        assert request.plain[query.records[0].start :].startswith(wire.name(query.name))
        assert query.records[0].rdata.startswith(wire.name("hmac-sha256"))
        assert [key[3] for key in query.keys(2)] == ([scheme] if scheme else [])
        assert re.fullmatch("[0-9a-f]{32}", query.name)
        names.add(query.name)
    assert len(names) == 2


def test_our_ping_carries_our_clock_and_its_reply_needs_no_aa_but_a_right_rdlen(start, tmp_path):
    def script(request):
        yield request.signed(request.reply([Query(tkey.PING).record(extra=extra)], flags=0))

    server, extra, before = start(Scripted, script), b"", int(time.time())
    assert command("ping", server, tmp_path).returncode == 0
    ping = tkey.Reply(server.requests[0].plain).tkey
    assert before <= ping.inception <= time.time() and (ping.expiration, ping.other) == (0, b"")
    extra = b"\0"
    assert "lacks one readable TKEY" in command("ping", server, tmp_path).stdout


def test_an_announced_deletion_makes_dig_warn_and_spares_nsupdate(start):
    proxy = start(Proxy, start(Bind), "limits.keys_per_identity = 1")
    _, key = Ecdh().run(proxy), Ecdh().run(proxy)
    told, after = (dig(proxy, ZONE, "SOA", key=key) for _ in range(2))
    assert "malformed" in told and "TKEY" in told and f"hostmaster.{ZONE}" in told
    assert "malformed" not in after and "TKEY" not in after

    # With no zone given, nsupdate begins with a signed query for the SOA.
    key = Ecdh().run(proxy)
    script = f"server 127.0.0.1 {proxy.port}\nupdate add a.{ZONE} 60 A 192.0.2.1\nsend\n"
    assert run("nsupdate", "-y", key.line, stdin=script).returncode == 0
