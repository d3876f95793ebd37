"""DNS over TLS toward the proxy, in front of a server that has none."""

import shutil
import socket
import ssl
import time

import pytest
from lab import wire
from lab.clients import addition, dig, nsupdate
from lab.in_place import Interceptor, Named, simple
from lab.keys import CLIENT, UPSTREAM, Key
from lab.netns import PARTNER, SERVER, STRANGER
from lab.process import eventually, run
from lab.redis import Redis
from lab.servers import ZONE, Bind, cli
from lab.tkey import Ecdh
from lab.tls import HOST, Authority, KnotSecondary, TlsPort, TlsProxy

NAMES = "".join(f"h{n} A 192.0.2.1\n" for n in range(5000))
QUERY, TRANSFER = (wire.message([wire.question(ZONE, qtype)]) for qtype in (6, 252))
GRANT = f'[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["update", "transfer", "tkey"]\n'


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}", records=NAMES)


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
def serve(start, bind, authority):
    return lambda settings="", pair=None: start(
        TlsProxy, bind, TlsPort(authority, pair), settings, resign=True
    )


def update(proxy, name, key=CLIENT):
    message = addition(name).to_wire()
    return wire.rcode(proxy.tls.ask(wire.Chain(key).sign(message) if key else message))


def fails(connect):
    """Whether a client gets no answer. Under TLS 1.3, it learns of a refusal only when it reads."""
    try:
        return connect() is None
    except (ssl.SSLError, ConnectionError):
        return True


@pytest.mark.parametrize("tool", ["dig", "kdig"])
def test_a_signed_transfer_of_5000_names_over_tls(serve, tool):
    proxy = serve()
    zone = dig(proxy.tls, *proxy.tls.flags, ZONE, "AXFR", key=CLIENT, tool=tool)
    assert zone.count("\tA\t192.0.2.1") >= 5000 and f"h4999.{ZONE}" in zone
    assert "NOERROR" in dig(proxy.tls, *proxy.tls.flags, ZONE, "SOA", tool=tool)
    (line,) = eventually(lambda: proxy.events(audit="transfer"), "the audit line")
    assert (line["identity"], line["result"], line["tls"]) == (CLIENT.name, "NOERROR", True)
    assert proxy.metric("tls_handshakes_total") == 2


@pytest.mark.parametrize("kind", ["bind", "knot"])
def test_a_secondary_pulls_over_tls_under_a_grant_that_demands_it(start, serve, kind):
    proxy = serve(GRANT + "require_tls = true")
    if kind == "knot":
        secondary = start(KnotSecondary, proxy.tls, CLIENT)
    else:
        zones = f"""tls primary {{ ca-file "{proxy.tls.authority.cert}"; remote-hostname "{HOST}"; }};
            zone "{ZONE}" {{ type secondary; file "copy";
                primaries {{ 127.0.0.1 port {proxy.tls.port} key {CLIENT.name} tls primary; }}; }};"""
        secondary = start(Bind, version="9.20", keys=[CLIENT], zones=zones)
    assert eventually(lambda: secondary.records(f"h4999.{ZONE}", "A"), secondary.log) == ["192.0.2.1"]
    assert proxy.metric("failures_total") == 0


def test_tls_is_no_credential(serve, bind):
    proxy = serve()
    assert update(proxy, "unsigned", key=None) == wire.REFUSED
    assert wire.rcode(proxy.tls.ask(TRANSFER)) == wire.REFUSED
    assert proxy.explains("unsigned")["transport"] == "tls"
    assert update(proxy, "forged", Key(CLIENT.name, secret=b"x" * 32)) == wire.NOTAUTH
    assert not bind.records(f"unsigned.{ZONE}", "A") and not bind.records(f"forged.{ZONE}", "A")


def test_require_tls_holds_in_settings_and_in_the_api(serve, bind):
    proxy = serve(f'state_dir = "state"\n{GRANT}require_tls = true')
    made = proxy.create("made", grants=[{"allow": ["update"], "require_tls": True}])
    for key, name in (CLIENT, "by-file"), (made, "by-api"):
        for args in [], ["-v"]:
            result = nsupdate(proxy, f"update add {name}.{ZONE} 60 A 192.0.2.1", key=key, args=args)
            assert result.returncode == 2 and "REFUSED" in result.stdout
        assert not bind.records(f"{name}.{ZONE}", "A")
        assert update(proxy, name, key) == wire.NOERROR and bind.records(f"{name}.{ZONE}", "A")
    assert "Transfer failed" in dig(proxy, ZONE, "AXFR", key=CLIENT)
    proxy.explains("tls_required")
    assert proxy.metric("failures_total", cause="tls_required") == 5


def test_a_negotiated_key_needs_tls_as_its_maker_does(serve, bind):
    proxy = serve(f'{GRANT}require_tls = true\n[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["tkey"]')
    key = Ecdh().run(proxy)
    assert "REFUSED" in nsupdate(proxy, f"update add negotiated.{ZONE} 60 A 192.0.2.1", key=key).stdout
    proxy.explains("tls_required")
    assert update(proxy, "negotiated", key) == wire.NOERROR and bind.records(f"negotiated.{ZONE}", "A")


@pytest.mark.parametrize("has_store", [False, True])
def test_a_request_that_was_refused_in_plain_text_cannot_be_copied_to_tls(start, serve, bind, has_store):
    store = start(Redis).settings if has_store else ""
    proxy = serve(f'{store}{GRANT}require_tls = true\n{GRANT}zones = ["other.test"]')
    for message in TRANSFER, addition("copied").to_wire():
        signed = wire.Chain(CLIENT).sign(message)
        refusal, copy = wire.tcp(proxy, signed), proxy.tls.ask(signed)
        assert wire.rcode(refusal) == wire.REFUSED and wire.split(copy)[0] == wire.split(refusal)[0]
    for cause in "tls_required", "replay":
        eventually(lambda cause=cause: proxy.metric("failures_total", cause=cause) == 2, cause)
    assert not bind.records(f"copied.{ZONE}", "A")
    assert "h4999" in dig(proxy.tls, *proxy.tls.flags, ZONE, "AXFR", key=CLIENT)


@pytest.mark.parametrize("options", [{"alpn": ()}, {"version": ssl.TLSVersion.TLSv1_2}])
def test_a_transfer_needs_tls_1_3_and_alpn_but_a_query_does_not(serve, options):
    proxy, chain = serve(), wire.Chain(CLIENT)
    assert wire.rcode(proxy.tls.ask(QUERY, **options)) == wire.NOERROR
    reply = chain.verify(proxy.tls.ask(chain.sign(TRANSFER), **options))
    assert wire.rcode(reply) == wire.REFUSED and not wire.records(reply)
    proxy.explains("tls_transfer")


def test_one_connection_carries_transfers_and_pipelined_queries(serve):
    proxy, chain = serve(), wire.Chain(CLIENT)
    with proxy.tls.connect() as connection:
        queries = [wire.message([wire.question(f"h{n}.{ZONE}", 1)], ident=n) for n in range(1000)]
        connection.send(*queries[:500], chain.sign(TRANSFER), *queries[500:])
        answered, soas = set(), 0
        while len(answered) < 1000 or soas < 2:
            reply = connection.receive()
            if reply[:2] == TRANSFER[:2]:
                soas += sum(record.rdtype == 6 for record in wire.records(chain.verify(reply)))
            else:
                assert wire.rcode(reply) == wire.NOERROR
                answered.add(reply[:2])


def test_a_reply_is_padded_only_over_tls_and_on_request(serve):
    proxy, chain = serve(), wire.Chain(CLIENT)
    padded = wire.append(QUERY, wire.opt(options=b"\0\x0c" + wire.sized(bytes(40))))
    signed = proxy.tls.ask(chain.sign(padded))
    assert wire.records(chain.verify(signed))[0].rdtype == 6
    assert len(signed) == len(proxy.tls.ask(padded)) == 468
    assert len(proxy.tls.ask(wire.append(QUERY, wire.opt()))) == len(wire.tcp(proxy, padded)) < 200


def test_a_client_must_show_a_certificate_of_the_client_ca(serve, tmp_path):
    clients, strangers = Authority(tmp_path, "clients"), Authority(tmp_path, "strangers")
    proxy = serve(f'tls.client_ca_file = "{clients.cert}"')
    assert fails(lambda: proxy.tls.ask(QUERY))
    assert fails(lambda: proxy.tls.ask(QUERY, pair=strangers.issue("client")))
    eventually(lambda: proxy.metric("failures_total", cause="tls_certificate") == 2, "both causes")
    cert, key = clients.issue("client")
    flags = *proxy.tls.flags, f"+tls-certfile={cert}", f"+tls-keyfile={key}"
    assert "NOERROR" in dig(proxy.tls, *flags, ZONE, "SOA", tool="kdig")
    assert wire.rcode(proxy.tls.ask(TRANSFER, pair=(cert, key))) == wire.REFUSED
    # A session that could be resumed would outlast the certificate.
    for version in ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3:
        with proxy.tls.connect(pair=(cert, key), version=version) as connection:
            connection.send(QUERY)
            assert connection.receive() and not connection.sock.session.has_ticket
            assert version == ssl.TLSVersion.TLSv1_3 or not connection.sock.session.id


def test_the_certificate_reloads_and_a_broken_pair_keeps_the_old_one(serve, authority, tmp_path):
    ours = tmp_path / "tls.crt", tmp_path / "tls.key"
    first, second = authority.issue(days=10), authority.issue(days=30)
    list(map(shutil.copy, first, ours))
    proxy = serve(pair=ours)

    def days_left():
        with proxy.tls.connect() as connection:
            expiration = ssl.cert_time_to_seconds(connection.sock.getpeercert()["notAfter"])
        assert proxy.metric("tls_certificate_expiration_timestamp_seconds") == expiration
        return round((expiration - time.time()) / 86400)

    with proxy.tls.connect() as kept:
        with proxy.reloading("failure"):
            shutil.copy(second[0], ours[0])
        assert days_left() == 10 and "does not fit the certificate" in proxy.log
        with proxy.reloading():
            shutil.copy(second[1], ours[1])
        assert days_left() == 30
        kept.send(QUERY)
        assert wire.rcode(kept.receive()) == wire.NOERROR
    assert ours[1].read_text().split("\n")[1] not in proxy.log


def test_a_failed_handshake_has_a_cause(serve, tmp_path):
    proxy = serve()
    socket.create_connection(("127.0.0.1", proxy.tls.port)).close()
    assert wire.rcode(proxy.tls.ask(QUERY)) == wire.NOERROR and proxy.metric("failures_total") == 0
    with wire.Connection.to(proxy.tls) as plain:
        plain.send(QUERY)
        assert ZONE[:7].encode() not in plain.file.read()
    assert fails(lambda: proxy.tls.ask(QUERY, alpn=["h2"]))
    eventually(lambda: proxy.metric("failures_total", cause="tls_handshake") == 2, "both causes")
    proxy.tls.authority = Authority(tmp_path, "other")
    assert fails(lambda: proxy.tls.ask(QUERY))
    proxy.explains("tls_certificate", "UnknownCA")


def test_stalled_handshakes_are_bounded_and_keep_nobody_out(serve):
    proxy = serve("limits.tls_handshakes = 8")
    stalled = [wire.Connection.to(proxy.tls, "127.0.0.9") for _ in range(40)]
    for connection in stalled:
        connection.sock.sendall(b"\x16\x03\x01")
    eventually(lambda: proxy.metric("tcp_evictions_total") >= 32, "room to be made")
    assert update(proxy, "bystander") == wire.NOERROR
    proxy.explains("tls_handshake", "took over 5 s")
    eventually(lambda: proxy.metric("tcp_connections") == 0, "the rest to time out")
    for connection in stalled:
        connection.__exit__()


def test_one_address_cannot_use_up_the_rate_of_handshakes(serve):
    proxy = serve("limits.handshake_rate = 4")

    def ask_from(source):
        return proxy.tls.ask(
            QUERY, sock=socket.create_connection(("127.0.0.1", proxy.tls.port), 20, (source, 0))
        )

    eventually(lambda: fails(lambda: ask_from("127.0.0.9")), "a refusal")
    assert wire.rcode(ask_from("127.0.0.10")) == wire.NOERROR
    proxy.explains("tls_handshake", "limits.handshake_rate")


@pytest.mark.parametrize(
    ("change", "error"),
    [
        (("tls.cert_file", "#"), "tls.cert_file: this setting is required"),
        (("tls.listen", "#"), "tls.listen: this setting is required"),
        (("20.key", "20.crt"), "expected a private key in PEM"),
        (("20.crt", "20.key"), "expected certificates in PEM"),
    ],
)
def test_check_names_what_is_wrong_with_tls(authority, tmp_path, change, error):
    (config := tmp_path / "proxy.toml").write_text(TlsPort(authority).settings.replace(*change))
    result = cli("check", "--config", config)
    assert result.returncode != 0 and error in result.stdout, result.stdout


def test_check_blames_the_certificate_if_it_is_of_version_1(authority, tmp_path):
    (config := tmp_path / "proxy.toml").write_text(TlsPort(authority, authority.issue_version_1()).settings)
    result = cli("check", "--config", config)
    assert result.returncode != 0, result.stdout
    assert "tls.cert_file: it cannot be used; it must be X.509 version 3" in result.stdout


@pytest.mark.root
def test_in_place_the_server_decides_by_the_tls_clients_address(site, start, authority):
    named = start(Named, simple(zone=f"allow-transfer {{ {PARTNER}; }};", records=NAMES))
    tls = TlsPort(authority, host=SERVER)
    start(Interceptor, named, tls.settings)
    with site.clients():
        partner, stranger = (
            run("dig", f"@{SERVER}", "-p", tls.port, "-b", source, *tls.flags, ZONE, "AXFR").stdout
            for source in (PARTNER, STRANGER)
        )
    assert f"h4999.{ZONE}" in partner and "Transfer failed" in stranger
