"""Bad requests: our reply beside BIND's own, and the reason that we give."""

from dataclasses import replace

import pytest
from lab import wire
from lab.clients import nsupdate
from lab.keys import CLIENT, Key
from lab.process import eventually
from lab.servers import ZONE, Bind, Proxy
from lab.wire import BADKEY, BADSIG, BADTIME, BADTRUNC, FORMERR, NOERROR, NOTAUTH, REFUSED, Chain

UNGRANTED = Key("ungranted")
SHORT = Key("short", "hmac-sha256-160")
WRONG = replace(CLIENT, secret=b"another secret")
ADD = wire.record(wire.name(f"bad.{ZONE}"), 1, bytes(4))
UPDATE = wire.message([wire.question()], authority=[ADD], flags=5 << 11)
KINDS = {
    "update": UPDATE,
    "query": wire.message([wire.question()], flags=0x130),
    "edns": wire.message([wire.question()], additional=[wire.opt(ttl=0x8000)]),
    "notify": wire.message([wire.question()], flags=4 << 11 | wire.AA),
}


def empty_rdata(_, plain):
    return wire.append(plain, wire.record(wire.name(CLIENT.name), 250, b"", 255, 0))


def signed(**options):
    return lambda chain, plain: chain.sign(plain, **options)


# name: key, how to make the request, header result, TSIG error, cause
CASES = {
    "not last": (CLIENT, lambda c, m: wire.append(c.sign(m), ADD), FORMERR, None, "malformed"),
    "repeated": (CLIENT, lambda c, m: c.sign(c.sign(m)), FORMERR, None, "malformed"),
    "cut short": (CLIENT, lambda c, m: c.sign(m)[:-3], FORMERR, None, "malformed"),
    "empty data": (CLIENT, empty_rdata, FORMERR, None, "malformed"),
    "unknown key": (Key("nobody"), signed(), NOTAUTH, BADKEY, "unknown_key"),
    "other algorithm": (replace(CLIENT, algorithm="hmac-md5"), signed(), NOTAUTH, BADKEY, "wrong_algorithm"),
    "unknown algorithm": (CLIENT, signed(algorithm="hmac-new"), NOTAUTH, BADKEY, "wrong_algorithm"),
    "long MAC": (CLIENT, signed(cut=33), FORMERR, BADSIG, "bad_mac_size"),
    "short MAC": (CLIENT, signed(cut=15), FORMERR, BADSIG, "bad_mac_size"),
    "wrong MAC": (WRONG, signed(), NOTAUTH, BADSIG, "wrong_secret"),
    "wrong MAC and time": (WRONG, signed(skew=-1000), NOTAUTH, BADSIG, "wrong_secret"),
    "early": (CLIENT, signed(skew=-1000), NOTAUTH, BADTIME, "clock_skew"),
    "late": (CLIENT, signed(skew=1000), NOTAUTH, BADTIME, "clock_skew"),
    "truncated": (CLIENT, signed(cut=16), NOTAUTH, BADTRUNC, "truncated_mac"),
    "below the key's minimum": (
        SHORT,
        signed(cut=16, algorithm="hmac-sha256"),
        NOTAUTH,
        BADTRUNC,
        "truncated_mac",
    ),
    "truncated and early": (CLIENT, signed(cut=16, skew=-1000), NOTAUTH, BADTIME, "clock_skew"),
}


@pytest.fixture(scope="module")
def proxy(start_shared):
    keys = [CLIENT, UNGRANTED, SHORT]
    settings = f'unsigned.query = []\n[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["update"]'
    proxy = start_shared(Proxy, start_shared(Bind), settings, keys=keys)
    proxy.reference = start_shared(Bind, keys=keys, acl=f"key {CLIENT.name}", version="system")
    yield proxy
    assert proxy.upstream.records(f"bad.{ZONE}", "A") == []


def observe(server, send, key, build, plain):
    """The reply without what depends on the clock, once its MAC is checked."""
    chain = Chain(key)
    reply = send(server, build(chain, plain))
    rest, tsig = wire.split(reply)
    if tsig and tsig.mac:
        chain.verify(reply)
    return rest, tsig and replace(tsig, time=0, mac=len(tsig.mac), other=len(tsig.other))


@pytest.mark.parametrize("send", [wire.udp, wire.tcp])
@pytest.mark.parametrize("case", CASES)
def test_our_reply_is_the_one_bind_sends(proxy, case, send):
    key, build, rcode, error, cause = CASES[case]
    counts = proxy.metric("failures_total"), proxy.metric("failures_total", cause=cause)
    for plain in KINDS.values():
        rest, tsig = ours = observe(proxy, send, key, build, plain)
        assert ours == observe(proxy.reference, send, key, build, plain)
        assert (wire.rcode(rest), tsig and tsig.error) == (rcode, error)
        assert bool(tsig and tsig.mac) == (error in (BADTIME, BADTRUNC))
    assert proxy.metric("failures_total") - counts[0] == len(KINDS)
    assert proxy.metric("failures_total", cause=cause) - counts[1] == len(KINDS)


def test_bind_9_20_differs_only_in_sending_badtrunc_first_and_unsigned(proxy, start):
    newer = start(Bind, keys=proxy.keys, acl=f"key {CLIENT.name}", version="9.20")
    for case, (key, build, *_) in CASES.items():
        ours, theirs = (observe(server, wire.udp, key, build, UPDATE) for server in (proxy, newer))
        if case in ("truncated", "below the key's minimum", "truncated and early"):
            assert (theirs[1].error, theirs[1].mac) == (BADTRUNC, 0) and ours[1].mac
        else:
            assert ours == theirs, case


def test_a_valid_key_without_a_grant_gets_binds_signed_refusal(proxy):
    rest, tsig = ours = observe(proxy, wire.udp, UNGRANTED, signed(), UPDATE)
    assert ours == observe(proxy.reference, wire.udp, UNGRANTED, signed(), UPDATE)
    assert (wire.rcode(rest), tsig.mac) == (REFUSED, 32)


def test_where_bind_departs_from_rfc_8945_we_do_not(proxy):
    def both(key, build):
        return [observe(server, wire.udp, key, build, KINDS["query"]) for server in (proxy, proxy.reference)]

    # Section 5.2.2.1: an empty MAC is too short.
    assert [(wire.rcode(rest), tsig.mac) for rest, tsig in both(CLIENT, signed(cut=0))] == [
        (FORMERR, 0),
        (NOTAUTH, 0),
    ]
    # Section 5.2.3: BADTIME repeats the client's fudge.
    assert [tsig.fudge for _, tsig in both(CLIENT, signed(skew=-1000, fudge=100))] == [100, 300]
    # No MAC covers octets after the TSIG.
    assert [wire.rcode(rest) for rest, _ in both(CLIENT, lambda c, m: c.sign(m) + b"x")] == [FORMERR, NOERROR]


def test_the_log_gives_the_exact_cause(start):
    proxy = start(Proxy, start(Bind))
    for key, shown, cause, words in [
        (Key("typo"), "BADKEY", "unknown_key", "unknown key"),
        (
            replace(CLIENT, algorithm="hmac-md5"),
            "BADKEY",
            "wrong_algorithm",
            "key is hmac-sha256 but the client used hmac-md5",
        ),
        (WRONG, "BADSIG", "wrong_secret", "wrong secret"),
    ]:
        result = nsupdate(proxy, key=key)
        assert result.returncode == 2 and f"NOTAUTH({shown})" in result.stdout
        line = proxy.explains(cause, words)
        assert (line["key"], line["question"], line["operation"]) == (key.name, f"{ZONE}/SOA", "update")
        assert line["client"].startswith("127.0.0.1:") and "identity" not in line
    wire.udp(proxy, Chain(CLIENT).sign(UPDATE, skew=-412))
    assert proxy.explains("clock_skew", "s behind")["message"].startswith("client's clock 41")


@pytest.mark.parametrize("log_format", ["text", "json"])
@pytest.mark.flood
def test_a_flood_is_counted_in_full_but_logged_in_part_and_as_text(start, log_format):
    proxy = start(Proxy, start(Bind), f'log.format = "{log_format}"')
    for index in range(300):
        wire.udp(proxy, Chain(Key(rf"{index}\010forged\027\034")).sign(UPDATE))
    wire.udp(proxy, Chain(WRONG).sign(UPDATE))
    eventually(lambda: "wrong_secret" in proxy.log, "the other cause")
    assert proxy.metric("failures_total", cause="unknown_key") == 300
    assert 20 <= proxy.log.count("unknown_key") < 100
    assert (
        "\nforged" not in proxy.log and "\x1b" not in proxy.log and "forged" not in proxy.http("/metrics")[1]
    )
