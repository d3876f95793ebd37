"""Load balancers that name their clients in a PROXYv2 header."""

import contextlib
from types import SimpleNamespace

import pytest
from lab import wire
from lab.clients import addition, dig, nsupdate
from lab.keys import CLIENT
from lab.process import eventually, free_port, program
from lab.servers import ZONE, Bind, Dnsdist, DnsServer, Proxy, cli
from lab.tls import Authority, TlsPort
from lab.wire import proxy_header

QUERY = wire.message([wire.question(ZONE)])
GRANTED, OTHER = "127.0.0.7", "127.0.0.8"
GRANT = f'[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["update", "transfer"]\nfrom = ["{GRANTED}"]\n'


class Haproxy(DnsServer):
    def __init__(self, folder, target):
        super().__init__(folder)
        (folder / "conf").write_text(f"""
listen dns
  bind 127.0.0.1:{self.port}
  timeout connect 5s
  timeout client 30s
  timeout server 30s
  server proxy 127.0.0.1:{target.port} send-proxy-v2 proxy-v2-options crc32c check inter 100ms
""")

    def start(self):
        self.spawn(program("haproxy"), "-W", "-db", "-f", "conf")
        self.await_log("Loading success")

    def kill(self):
        self.process.terminate()
        self.process.wait(30)


def behind_balancers(start, upstream=None, settings=GRANT, door=None):
    door = door or SimpleNamespace(port=free_port())
    head = f'proxy_protocol.listen = ["127.0.0.1:{door.port}"]\nproxy_protocol.from = ["127.0.0.1"]\n'
    proxy = start(Proxy, upstream or start(Bind), head + settings)
    proxy.door = door
    return proxy


@pytest.mark.parametrize(("kind", "args"), [("dnsdist", []), ("dnsdist", ["-v"]), ("haproxy", ["-v"])])
def test_grants_and_logs_go_by_the_balancers_client(start, kind, args):
    proxy = behind_balancers(start)
    rules = f'newServer({{address="127.0.0.1:{proxy.door.port}", useProxyProtocol=true, checkName="{ZONE}"}})'
    balancer = start(Dnsdist, rules) if kind == "dnsdist" else start(Haproxy, proxy.door)
    granted, other = (
        nsupdate(balancer, f"local {source}", f"update add a.{ZONE} 60 A {source}", key=CLIENT, args=args)
        for source in (GRANTED, OTHER)
    )
    assert (granted.returncode, other.returncode) == (0, 2), proxy.log
    assert proxy.upstream.records(f"a.{ZONE}", "A") == [GRANTED]
    assert proxy.explains("address_not_granted")["client"].startswith(f"{OTHER}:")
    assert proxy.events(audit="update", result="NOERROR")[0]["client"].startswith(f"{GRANTED}:")
    assert f"a.{ZONE}" in dig(balancer, "-b", GRANTED, ZONE, "AXFR", key=CLIENT)
    assert proxy.metric("failures_total") == 1, proxy.log


def test_the_header_comes_before_tls(start, tmp_path):
    tls = TlsPort(Authority(tmp_path))
    proxy = behind_balancers(start, settings=f"{tls.settings}{GRANT}require_tls = true", door=tls)
    balancer = start(Haproxy, tls)
    assert "ns1." in dig(balancer, "-b", GRANTED, *tls.flags, ZONE, "AXFR", key=CLIENT)
    assert "Transfer failed" in dig(balancer, "-b", OTHER, *tls.flags, ZONE, "AXFR", key=CLIENT)
    assert proxy.explains("address_not_granted")["transport"] == "tls"


@pytest.mark.parametrize("client", ["192.0.2.9", "2001:db8::9"])
def test_the_server_is_told_the_address_in_the_header(start, client):
    rules = f"""setProxyProtocolACL({{"127.0.0.1"}}) setACL({{"0.0.0.0/0", "::/0"}})
        addAction(makeRule("{client}"), RCodeAction(DNSRCode.NXDOMAIN))
        addAction(AllRule(), RCodeAction(DNSRCode.NOERROR))"""
    settings = 'upstream.client_address = "proxy-v2"\nunsigned.recursion = ["any"]'
    door = behind_balancers(start, start(Dnsdist, rules), settings).door
    for named, rcode in (client, wire.NXDOMAIN), ("192.0.2.10", wire.NOERROR):
        assert wire.rcode(wire.udp(door, proxy_header(named) + QUERY)) == rcode
        with wire.Connection.to(door) as connection:
            connection.sock.sendall(proxy_header(named) + wire.sized(QUERY))
            assert wire.rcode(connection.receive()) == rcode


@pytest.mark.parametrize(
    ("source", "opening", "cause", "words"),
    [
        (OTHER, proxy_header(GRANTED), "proxy_untrusted", "does not list"),
        ("127.0.0.1", b"", "proxy_header", "missing"),
        ("127.0.0.1", f"PROXY TCP4 {GRANTED} 127.0.0.1 1 53\r\n".encode(), "proxy_header", "version 1"),
        ("127.0.0.1", proxy_header(GRANTED, bytes(900))[:28], "proxy_header", "cut short"),
        ("127.0.0.1", proxy_header(GRANTED, bytes(1000)), "proxy_header", "over 1024"),
    ],
    ids=["untrusted", "missing", "version 1", "cut", "oversized"],
)
def test_a_header_that_cannot_be_used_drops_or_closes_with_a_cause(start, source, opening, cause, words):
    proxy, update = behind_balancers(start), wire.Chain(CLIENT).sign(addition("a").to_wire())
    with pytest.raises(TimeoutError):
        wire.udp(proxy.door, opening + update, source, timeout=0.5)
    with wire.Connection.to(proxy.door, source) as connection:
        connection.sock.sendall(opening + wire.sized(update))
        with contextlib.suppress(ConnectionResetError):
            assert connection.receive() is None
    eventually(lambda: len(proxy.events(cause=cause)) == 2, proxy.log)
    assert all(words in event["message"] for event in proxy.events(cause=cause))
    assert not proxy.upstream.records(f"a.{ZONE}", "A")
    assert wire.rcode(wire.udp(proxy.door, proxy_header(GRANTED) + update)) == wire.NOERROR


def test_a_plain_listener_takes_no_header(start):
    proxy = behind_balancers(start)
    update = proxy_header(GRANTED) + wire.Chain(CLIENT).sign(addition("a").to_wire())
    assert wire.rcode(wire.udp(proxy, update)) != wire.NOERROR
    assert not proxy.upstream.records(f"a.{ZONE}", "A")


def test_the_balancers_must_be_listed(tmp_path):
    (config := tmp_path / "proxy.toml").write_text('proxy_protocol.listen = ["127.0.0.1:5301"]')
    result = cli("check", "--config", config)
    assert result.returncode != 0 and "proxy_protocol.from: this setting is required" in result.stdout
