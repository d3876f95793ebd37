"""A BIND that recurses for localhost, seen through the proxy by a stranger."""

import dns.flags
import pytest
from lab import wire
from lab.clients import ask, query
from lab.keys import CLIENT, UPSTREAM, Key
from lab.servers import APEX, ZONE, Bind, Proxy
from lab.wire import BADKEY, NOERROR, NXDOMAIN, REFUSED, Chain

STRANGER = "127.0.0.9"
ROAMING, THEIRS = Key("roaming"), Key("theirs")
RECORDS = """
www A 192.0.2.1
alias CNAME www
dangling CNAME nothing
away CNAME hop
hop CNAME secret.other.test.
gone CNAME missing.other.test.
moved DNAME other.test.
@ MX 1 secret.other.test.
@ MX 2 www
host KX 1 www
host MX 1 www
host MX 2 secret.other.test.
_a._tcp SRV 0 0 1 www
child NS ns.child
child NS secret.other.test.
ns.child A 127.0.0.1
"""
SETTINGS = """
unsigned.recursion = ["127.0.0.1"]
[[grant]]
identity = "roaming"
allow = ["recursion"]
"""


@pytest.fixture(scope="module", params=["strip", "re-sign", "no-auth"])
def proxy(request, start_shared, tmp_path_factory):
    outside = tmp_path_factory.mktemp("outside") / "zone"
    outside.write_text(APEX + "secret.other A 192.0.2.66\n*.fresh A 192.0.2.67\n")
    far = start_shared(
        Bind, options="querylog yes;", zones=f'zone "test" {{ type primary; file "{outside}"; }};'
    )
    # BIND's own answer to an address outside allow-recursion is the standard to meet.
    options = f"""recursion yes; allow-recursion {{ 127.0.0.1; }}; allow-query {{ any; }};
        forward only; forwarders {{ 127.0.0.1 port {far.port}; }};"""
    options += "minimal-responses no-auth;" * (request.param == "no-auth")
    bind = start_shared(Bind, keys=[UPSTREAM, THEIRS], records=RECORDS, options=options)
    proxy = start_shared(Proxy, bind, SETTINGS, keys=[CLIENT, ROAMING], resign=request.param != "strip")
    proxy.far = far
    assert ask(proxy, query("secret.other.test", "A")).answer
    assert ask(proxy, query("test", "NS")).answer
    assert ask(proxy, query("missing.other.test", "A")).rcode() == NXDOMAIN
    return proxy


@pytest.mark.parametrize("key", [None, CLIENT])
@pytest.mark.parametrize("tcp", [False, True])
def test_a_stranger_neither_recurses_nor_reads_the_cache(proxy, key, tcp):
    for name in ["a.fresh.test", "secret.other.test", "missing.other.test", "elsewhere.invalid"]:
        for flags in (0, dns.flags.RD):
            reply = ask(proxy, query(name, "A", flags=flags), key, tcp, source=STRANGER)
            assert (reply.rcode(), reply.answer, reply.authority) == (REFUSED, [], [])
    assert "a.fresh.test" not in proxy.far.log
    proxy.explains("recursion", "may not use recursion")


@pytest.mark.parametrize("key", [None, CLIENT])
@pytest.mark.parametrize("tcp", [False, True])
@pytest.mark.parametrize(
    "question",
    ["www A", "www TXT", "nothing A", "alias A", "dangling A", "away A", "hop CNAME", "gone A"]
    + ["secret.moved A", "@ MX", "deep.child A", "child DS", "host KX", "host MX", "_a._tcp SRV"],
)
def test_a_stranger_gets_what_bind_itself_would_give(proxy, question, key, tcp):
    label, rdtype = question.split()
    name = f"{label}.{ZONE}".removeprefix("@.")
    ours = ask(proxy, query(name, rdtype, use_edns=0), key, tcp, source=STRANGER)
    theirs = ask(proxy.upstream, query(name, rdtype, flags=0), source=STRANGER)
    assert "192.0.2.66" not in ours.to_text()
    assert (ours.rcode(), ours.flags, ours.edns) == (theirs.rcode(), theirs.flags | dns.flags.RD, 0)
    assert ours.sections[1:] == theirs.sections[1:]


def test_the_cache_does_show_to_a_client_that_may_recurse(proxy):
    for name, rdtype in [(f"away.{ZONE}", "A"), (ZONE, "MX"), ("secret.other.test", "A")]:
        assert "192.0.2.66" in ask(proxy, query(name, rdtype, flags=0)).to_text()


def test_a_grant_allows_recursion_from_anywhere(proxy):
    reply = ask(proxy, query("b.fresh.test", "A"), ROAMING, source=STRANGER)
    assert reply.answer and reply.flags & dns.flags.RA


def test_a_key_that_we_do_not_hold_is_no_way_round(proxy):
    def result(name, flags):
        reply = wire.udp(proxy, Chain(THEIRS).sign(query(name, "A", flags=flags).to_wire()), STRANGER)
        return wire.split(reply)[1].error

    assert result("c.fresh.test", dns.flags.RD) == result("secret.other.test", 0) == BADKEY
    assert result(f"away.{ZONE}", 0) == BADKEY
    assert result(f"alias.{ZONE}", 0) == NOERROR
    assert "c.fresh.test" not in proxy.far.log
