"""Stock clients through the proxy to real servers."""

import dns.query
import dns.rcode
import dns.zone
import pytest
from lab.clients import addition, ask, dig, nsupdate, query
from lab.keys import CLIENT, UPSTREAM, Key
from lab.process import eventually
from lab.servers import ZONE, Bind, Dnsmasq, Knot, Proxy

HASHES = [Key(f"k-{name}", f"hmac-{name}") for name in "md5 sha1 sha224 sha256 sha384 sha512".split()]
HALVED = [Key(f"k-{name}", f"hmac-{name}") for name in "sha256-128 sha384-192 sha512-256".split()]
SHA1_80 = Key("k-sha1-80", "hmac-sha1-80")
BIG = "".join(f"big TXT {index}{'x' * 200}\n" for index in range(20))


@pytest.fixture(scope="module", params=["strip", "re-sign"])
def proxy(request, start_shared):
    resign = request.param == "re-sign"
    acl = f"key {UPSTREAM.name}" if resign else "localhost"
    bind = start_shared(Bind, keys=[UPSTREAM] if resign else [], acl=acl, records=BIG)
    keys = [CLIENT, *HASHES, *HALVED, SHA1_80]
    return start_shared(Proxy, bind, "keys.allow_md5 = true\nworkers = 2", keys=keys, resign=resign)


@pytest.mark.parametrize("tool", ["dig", "kdig"])
@pytest.mark.parametrize("transport", ["+notcp", "+tcp"])
@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_query(proxy, tool, transport, host):
    output = dig(proxy, transport, f"ns1.{ZONE}", key=CLIENT, tool=tool, host=host)
    assert "status: NOERROR" in output and "ANSWER: 1" in output and "TSIG" in output


@pytest.mark.parametrize("tool", ["dig", "kdig"])
def test_transfer(proxy, tool):
    assert dig(proxy, ZONE, "AXFR", key=CLIENT, tool=tool).count("x" * 200) == 20


@pytest.mark.parametrize("tool", ["dig", "kdig"])
def test_a_large_answer_comes_by_tcp_after_truncation(proxy, tool):
    assert dig(proxy, f"big.{ZONE}", "TXT", key=CLIENT, tool=tool).count("x" * 200) == 20


@pytest.mark.parametrize("tool", ["nsupdate", "knsupdate"])
@pytest.mark.parametrize("args", [[], ["-v"]])
@pytest.mark.parametrize("key", HASHES, ids=lambda key: key.algorithm)
def test_update(proxy, tool, args, key):
    name = f"{tool}{len(args)}.{key.name}.{ZONE}."
    result = nsupdate(proxy, f"update add {name} 60 A 192.0.2.7", key=key, tool=tool, args=args)
    assert (result.returncode, result.stdout) == (0, "")
    assert proxy.upstream.records(name, "A") == ["192.0.2.7"]


@pytest.mark.parametrize("key", [SHA1_80, *HALVED], ids=lambda key: key.algorithm)
def test_truncated_macs_as_bind_sends_them(proxy, key):
    result = nsupdate(proxy, f"update add cut.{key.name}.{ZONE} 60 A 192.0.2.7", key=key)
    assert (result.returncode, result.stdout) == (0, "")
    assert f"cut.{key.name}" in dig(proxy, ZONE, "AXFR", key=key)


@pytest.mark.parametrize("key", HASHES + HALVED, ids=lambda key: key.algorithm)
@pytest.mark.parametrize("tcp", [False, True])
def test_dnspython(proxy, key, tcp):
    label = f"py{tcp}-{key.name}"
    assert ask(proxy, addition(label), key, tcp).rcode() == dns.rcode.NOERROR
    transfer = dns.query.xfr("127.0.0.1", ZONE, port=proxy.port, keyring=key.dns, lifetime=20)
    assert dns.zone.from_xfr(transfer)[label]


def test_a_udp_request_may_exceed_512_octets(proxy):
    update = addition("long", "TXT", " ".join(["x" * 250] * 8))
    assert ask(proxy, update, CLIENT).rcode() == dns.rcode.NOERROR
    assert len(proxy.upstream.records(f"long.{ZONE}", "TXT")[0]) > 2000


def test_the_upstreams_own_errors_come_back_signed(proxy):
    result = nsupdate(proxy, f"prereq yxdomain nothing.{ZONE}", key=CLIENT)
    assert (result.returncode, result.stdout) == (2, "update failed: NXDOMAIN\n")


def test_knot_as_the_upstream(start):
    proxy = start(Proxy, start(Knot, UPSTREAM), resign=True)
    assert nsupdate(proxy, f"update add a.{ZONE} 60 KX 10 Gate.{ZONE}", key=CLIENT).returncode == 0
    assert "KX" in dig(proxy, ZONE, "IXFR=1", key=CLIENT)


def test_dnsmasq_gains_tsig(start):
    proxy = start(Proxy, start(Dnsmasq), "unsigned.query = []")
    for transport in ("+notcp", "+tcp"):
        output = dig(proxy, transport, f"www.{ZONE}", key=CLIENT)
        assert "192.0.2.1" in output and "TSIG" in output
        assert "status: REFUSED" in dig(proxy, transport, f"www.{ZONE}")


@pytest.mark.parametrize("listen", [["0.0.0.0"], ["[::]"], ["0.0.0.0", "[::]"]])
def test_a_wildcard_socket_replies_from_the_address_asked(start, listen):
    proxy = start(Proxy, start(Bind), 'unsigned.query = ["127.0.0.1", "::1"]', listen=listen)
    for host in ["127.0.0.1", "127.0.0.77"] + ["::1"] * ("[::]" in listen):
        # dnspython raises on a reply from any other address.
        assert ask(proxy, query(), host=host, source=host if host == "::1" else "127.0.0.1").answer


def test_an_ipv6_upstream(start):
    bind = start(Bind)
    proxy = start(Proxy, bind, f'upstream.address = "[::1]:{bind.port}"')
    assert ask(proxy, query(), CLIENT).answer and ask(proxy, query(), CLIENT, tcp=True).answer


@pytest.mark.parametrize("resign", [False, True])
def test_a_bind_secondary_pulls_a_large_zone_and_then_a_difference(start, resign):
    records = "".join(f"host{index} A 192.0.2.{index % 250}\n" for index in range(100_000))
    acl = f"key {UPSTREAM.name}" if resign else "localhost"
    proxy = start(Proxy, start(Bind, keys=[UPSTREAM], acl=acl, records=records), resign=resign)
    secondary = start(
        Bind,
        keys=[UPSTREAM, CLIENT],
        zones=f"""zone "{ZONE}" {{ type secondary; file "copy"; allow-notify {{ localhost; }};
            primaries {{ 127.0.0.1 port {proxy.port} key {CLIENT.name}; }}; }};""",
    )
    secondary.await_log("100004 records")
    assert secondary.records(f"host99999.{ZONE}", "A") == ["192.0.2.249"]

    assert ask(proxy, addition("fresh"), CLIENT).rcode() == dns.rcode.NOERROR
    # The NOTIFY goes through a second proxy, in front of the secondary.
    front = start(Proxy, secondary, resign=resign)
    assert "status: NOERROR" in dig(front, "+opcode=notify", "+norec", "+aaflag", ZONE, "SOA", key=CLIENT)
    eventually(lambda: secondary.records(f"fresh.{ZONE}", "A"), "the IXFR")
    assert "IXFR ended" in proxy.upstream.log
    assert eventually(lambda: proxy.metric("transfers_total", outcome="forwarded") == 2, "the count")
    assert proxy.metric("failures_total") == 0
