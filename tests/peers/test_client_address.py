"""PROXYv2 toward servers that read it. Transparent mode is in test_pod.py."""

from types import SimpleNamespace

import pytest
from lab import wire
from lab.clients import addition, ask, dig, query
from lab.keys import CLIENT, UPSTREAM
from lab.process import free_port
from lab.servers import ZONE, Bind, Dnsdist, Knot, Proxy, cli


def test_knot_sees_the_client_over_udp(start):
    knot = start(Knot, UPSTREAM, server="proxy-allowlist: 127.0.0.1", acl="address: [127.0.0.9, 127.0.0.1]")
    settings = (
        f'upstream.client_address = "proxy-v2-udp"\nupstream.probe_zone = "{ZONE}"\nupstream.timeout = "1s"'
    )
    proxy = start(Proxy, knot, settings, resign=True)
    assert ask(proxy, query(), CLIENT, source="127.0.0.9").answer
    assert not ask(proxy, query(), CLIENT, source="127.0.0.8").answer, "its ACL does not list this client"
    assert ask(proxy, addition(f"yes.{ZONE}."), CLIENT, source="127.0.0.9").rcode() == 0
    assert f"yes.{ZONE}" in dig(proxy, ZONE, "AXFR", key=CLIENT)


def test_bind_judges_the_client_over_udp_and_tcp(start):
    port = free_port()
    options = f"""listen-on port {port} proxy plain {{ 127.0.0.1; }};
        allow-proxy {{ localhost; }}; allow-query {{ 127.0.0.9; }};"""
    bind = start(Bind, version="9.20", acl="127.0.0.9", options=options)
    proxy = start(Proxy, SimpleNamespace(port=port), 'upstream.client_address = "proxy-v2"')
    for transport, tcp in ("udp", False), ("tcp", True):
        for source, rcode in ("127.0.0.9", wire.NOERROR), ("127.0.0.8", wire.REFUSED):
            name = f"{transport}-{rcode}.{ZONE}."
            assert ask(proxy, query(), CLIENT, tcp, source=source).rcode() == rcode
            assert ask(proxy, addition(name), CLIENT, tcp, source=source).rcode() == rcode
            assert bool(ask(bind, query(name, "A"), source="127.0.0.9").answer) == (rcode == wire.NOERROR)


@pytest.mark.parametrize("listen", [None, ["[::]"]], ids=["separate", "dual-stack"])
def test_dnsdist_sees_both_ends_over_udp_and_tcp(start, listen):
    rules = """setProxyProtocolACL({"127.0.0.1"})
        addAction(AllRule(), LuaAction(function(dq)
          local ends = dq.remoteaddr:toString() .. "-" .. dq.localaddr:toStringWithPort()
          return DNSAction.SpoofRaw, string.char(#ends) .. ends
        end))"""
    proxy = start(Proxy, start(Dnsdist, rules), 'upstream.client_address = "proxy-v2"', listen=listen)
    for tcp in (False, True, True):
        for source, host, local in [
            ("127.0.0.8", "127.0.0.1", "127.0.0.1"),
            ("127.0.0.9", "127.0.0.1", "127.0.0.1"),
            ("::1", "::1", "[::1]"),
        ]:
            reply = ask(proxy, query(rdtype="TXT"), CLIENT, tcp, host, source)
            assert reply.answer[0][0].strings == (f"{source}-{local}:{proxy.port}".encode(),)
    with wire.Connection.to(proxy, "127.0.0.7") as connection:
        for _ in range(3):
            connection.send(*[query(rdtype="TXT").to_wire()] * 2)
            assert b"127.0.0.7-" in connection.receive() and b"127.0.0.7-" in connection.receive()
    assert cli("doctor", "--config", proxy.config).stdout.count("answers over") == 2
