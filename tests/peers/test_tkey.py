"""Each TKEY mode and error, from a resolver that shares no code with the proxy."""

import base64
import hashlib
import os
import time
from dataclasses import replace

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from lab import tkey, wire
from lab.clients import addition, ask
from lab.keys import CLIENT, UPSTREAM, Key
from lab.scripted import Scripted
from lab.servers import ZONE, Bind, Proxy
from lab.tkey import Dh, Ecdh, Query, ResolverAssigned, ServerAssigned, accepts

DOMAIN = "ns1.example.test"
SERVER_RSA, CLIENT_RSA = (rsa.generate_private_key(65537, 2048) for _ in range(2))
SIZED = [Key(f"size{size}", secret=bytes(range(size))) for size in (16, 20, 24, 28, 64)]


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}")


@pytest.fixture(scope="module")
def proxy(start_shared, bind, tmp_path_factory):
    pem = tmp_path_factory.mktemp("rsa") / "server.pem"
    formats = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    pem.write_bytes(SERVER_RSA.private_bytes(*formats))
    settings = f"""
        keys.passthrough = ["*.theirs.test"]
        [tkey]
        domain = "{DOMAIN}"
        modes = ["ecdh", "server-assigned", "resolver-assigned", "dh"]
        max_lifetime = "2h"
        key_wrap = ["aes", "3des"]
        rsa_key_file = "{pem}"
    """
    return start_shared(Proxy, bind, settings, keys=[CLIENT, *SIZED], resign=True)


@pytest.fixture(scope="module")
def plain(start_shared, bind):
    return start_shared(Proxy, bind)


AGREEMENTS = {
    "ecdh": Ecdh,
    "ecdh-p384": lambda: Ecdh(ec.SECP384R1, algorithm="hmac-sha384"),
    "ecdh-sha512-named": lambda: Ecdh(algorithm="hmac-sha512", name=f"{os.urandom(4).hex()}.resolver.test"),
    "ecdh-sha1-no-nonce": lambda: Ecdh(algorithm="hmac-sha1", data=b""),
    "dh": Dh,
    "dh-group-3": lambda: Dh(1536, index=3),
    "dh-explicit-1024": lambda: Dh(index=None),
    "dh-explicit-2048": lambda: Dh(2048, index=None),
    "dh-explicit-4096": lambda: Dh(4096, index=None),
    "server-rsa": lambda: ServerAssigned(CLIENT_RSA, algorithm="hmac-sha512"),
    "server-rsa-root-algorithm": lambda: ServerAssigned(CLIENT_RSA, algorithm="."),
    "server-wrapped": ServerAssigned,
    "resolver-rsa": lambda: ResolverAssigned(SERVER_RSA),
    "resolver-rsa-two-blocks": lambda: ResolverAssigned(SERVER_RSA, length=300),
    "resolver-aes": lambda: ResolverAssigned("aes", length=21),
    "resolver-3des": lambda: ResolverAssigned("3des"),
}


@pytest.mark.parametrize("send", [wire.udp, wire.tcp])
@pytest.mark.parametrize("kind", AGREEMENTS)
def test_a_negotiated_key_updates_bind_until_it_is_deleted(proxy, bind, kind, send):
    agreement, host = AGREEMENTS[kind](), f"{kind}-{send.__name__}.{ZONE}."
    key = agreement.run(proxy, send=send)
    assert key.algorithm == agreement.query.algorithm.replace(".", "hmac-sha256")
    assert wire.flags(agreement.reply.plain) == wire.QR | wire.AA
    assert agreement.query.send(proxy, send=send).plain == agreement.reply.plain, "a retransmission"
    assert ask(proxy, addition(host), key).rcode() == 0
    assert bind.records(host, "A") == ["192.0.2.1"]
    assert tkey.delete(proxy, key, key) == 0
    assert not accepts(proxy, key)
    assert key.base64 not in proxy.log


def test_the_upstream_never_learns_of_tkey_or_of_the_key(start):
    upstream = start(Scripted, lambda request: [request.signed(request.reply())])
    proxy = start(Proxy, upstream, resign=True)
    key = Ecdh().run(proxy)
    for signer in (None, CLIENT):
        for mode in range(10):
            Query(mode).send(proxy, signer)
    question = wire.message([wire.question()])
    tkey.exchange(proxy, question, key)
    tkey.delete(proxy, key, key)
    assert wire.split(wire.udp(proxy, wire.Chain(key).sign(question)))[1].error == wire.BADKEY
    assert [(request.plain[2:], request.tsig.key) for request in upstream.requests] == [
        (question[2:], UPSTREAM.name)
    ]
    proxy.explains("removed_key", "deleted by its holder")


@pytest.mark.parametrize("signer", SIZED, ids=lambda key: key.name)
def test_the_wrapping_key_is_cut_or_repeated_to_size(proxy, signer):
    for agreement in (
        ServerAssigned(signer=signer),
        ResolverAssigned("aes", signer),
        ResolverAssigned("3des", signer),
    ):
        assert accepts(proxy, agreement.run(proxy, signer))


def test_the_server_wraps_with_the_first_cipher_and_takes_only_those_listed(start, bind):
    proxy = start(
        Proxy, bind, 'tkey.key_wrap = ["3des"]\ntkey.modes = ["server-assigned", "resolver-assigned"]'
    )
    agreement = ServerAssigned(algorithm="hmac-sha384")
    assert accepts(proxy, agreement.run(proxy)) and agreement.reply.tkey.key[0] == 1
    assert ResolverAssigned("aes").error(proxy) == wire.BADKEY
    assert ResolverAssigned(SERVER_RSA).error(proxy) == wire.BADKEY


def test_a_truncated_answer_retried_over_tcp_gives_the_same_key(start, bind):
    proxy, agreement = start(Proxy, bind), ServerAssigned(CLIENT_RSA)
    cut = agreement.query.send(proxy, edns=False)
    assert wire.flags(cut.plain) & wire.TC and not cut.records
    assert proxy.metric("keys", source="tkey") == 1
    assert accepts(proxy, agreement.run(proxy, send=wire.tcp))
    assert proxy.metric("keys", source="tkey") == 1


def test_each_exchange_has_a_fresh_server_key_and_secret(proxy):
    first = Ecdh()
    second = Ecdh(data=first.query.data, name="again.test")
    second.private, second.query.key = first.private, first.query.key
    assert first.run(proxy).secret != second.run(proxy).secret
    assert first.reply.keys(0) != second.reply.keys(0)
    assert len(ServerAssigned(CLIENT_RSA, algorithm="hmac-sha1").run(proxy).secret) == 32


def test_server_names(proxy):
    assert Ecdh(name="789.Resolv.example").run(proxy).name == f"789.resolv.example.{DOMAIN}"
    names = [Ecdh().run(proxy).name for _ in range(2)]
    assert names[0] != names[1]
    assert [(len(name.split(".")[0]), name.split(".", 1)[1]) for name in names] == [(32, DOMAIN)] * 2
    left, right = "a" * 60, ".".join(letter * 60 for letter in "bcd")
    label = base64.b32encode(hashlib.sha256(wire.name(left)).digest()[:30]).decode().lower()
    long = Ecdh(name=f"{left}.{right}").run(proxy, send=wire.tcp)
    assert long.name == f"{label}.{right}.{DOMAIN}" and accepts(proxy, long)


def test_a_taken_name_is_badname_and_the_first_key_stands(proxy):
    first = Ecdh(name="clash")
    key = first.run(proxy)
    assert Ecdh(name="CLASH").error(proxy) == wire.BADNAME
    assert first.error(proxy, SIZED[0]) == wire.BADNAME, "the same query from another identity"
    for name in (key.name, CLIENT.name, UPSTREAM.name, "a.theirs.test", "."):
        assert ResolverAssigned("aes", name=name).error(proxy) == wire.BADNAME, name
    assert accepts(proxy, key) and accepts(proxy, CLIENT)
    proxy.explains("tkey_name", "is in keys.passthrough")
    assert tkey.delete(proxy, key, key) == 0
    assert accepts(proxy, Ecdh(name="clash").run(proxy)) and not accepts(proxy, key)


def test_concurrent_negotiations_of_one_name_make_one_key(proxy):
    rivals = [Ecdh(name="race") for _ in range(8)]
    with wire.Connection.to(proxy) as connection:
        connection.send(
            *(wire.Chain(CLIENT).sign(bytes([0, n]) + rivals[n % 8].query.to_wire()[2:]) for n in range(32))
        )
        replies = [tkey.Reply(wire.split(connection.receive())[0]) for _ in range(32)]
    won = [reply for reply in replies if reply.error != wire.BADNAME]
    (key,) = {rivals[reply.plain[1] % 8].key(reply) for reply in won}
    assert len(won) == 4 and accepts(proxy, key)


def test_a_replay_does_not_bring_a_deleted_key_back(proxy):
    agreement = ResolverAssigned(SERVER_RSA)
    key = agreement.run(proxy)
    assert tkey.delete(proxy, key, key) == 0
    assert agreement.error(proxy) == wire.BADNAME and not accepts(proxy, key)
    namesake = ResolverAssigned(SERVER_RSA, name=key.name).run(proxy)
    assert tkey.delete(proxy, namesake, namesake) == 0
    assert agreement.error(proxy) == wire.BADNAME


def test_two_hosts_that_send_the_same_bare_query_get_two_keys(proxy):
    agreement = ServerAssigned()
    agreement.query.data = b""
    assert agreement.run(proxy) != agreement.run(
        proxy, send=lambda *args: wire.udp(*args, source="127.0.0.2")
    )


@pytest.mark.parametrize("mode", [0, 2, 3, 4, 7, 9, 0xFFF0, 0xFFFF])
def test_unknown_and_disabled_modes_are_badmode(plain, mode):
    assert Ecdh().error(plain, mode=mode) == wire.BADMODE
    plain.explains("tkey_mode", f"mode {mode} ")


@pytest.mark.parametrize("mode", range(10))
def test_an_unsigned_query_is_notauth(plain, mode):
    assert Ecdh().error(plain, None, mode=mode) == (wire.BADMODE if mode == 3 else wire.NOTAUTH)


def test_a_bad_tsig_is_reported_as_for_any_request(plain):
    for key, error in (Key("stranger"), wire.BADKEY), (replace(CLIENT, secret=b"x" * 32), wire.BADSIG):
        reply = wire.udp(plain, wire.Chain(key).sign(Ecdh().query.to_wire()))
        assert (wire.rcode(reply), wire.split(reply)[1].error) == (wire.NOTAUTH, error)
        assert tkey.Reply(reply).tkey is None


def test_an_unsigned_query_amplifies_nothing(plain):
    query = Query(tkey.PING, ".".join(["x" * 60] * 3))
    request = wire.message(
        [query.question()], additional=[wire.record(b"\xc0\x0c", 249, query.rdata(), 255, 0)]
    )
    reply = wire.udp(plain, request)
    assert len(reply) <= len(request) and wire.flags(reply) & wire.TC
    assert tkey.Reply(wire.tcp(plain, request)).error == wire.NOTAUTH


PING = Query(tkey.PING)
MALFORMED = {
    "no TKEY": {},
    "two TKEYs": {"additional": [PING.record()] * 2},
    "one in each section": {"answer": [PING.record()], "additional": [PING.record()]},
    "in the answer section": {"answer": [PING.record()]},
    "a TTL": {"additional": [PING.record(ttl=1)]},
    "RDLEN too long": {"additional": [PING.record(extra=b"\0")]},
    "RDLEN too short": {"additional": [wire.record(b"\0", 249, PING.rdata()[:-1], 255, 0)]},
    "a compressed algorithm": {
        "additional": [wire.record(b"\0", 249, b"\xc0\x0c" + PING.rdata()[13:], 255, 0)]
    },
    "two questions": {"questions": [PING.question()] * 2, "additional": [PING.record()]},
}


@pytest.mark.parametrize("signer", [CLIENT, None])
@pytest.mark.parametrize("case", MALFORMED)
def test_a_malformed_query_is_formerr_in_the_header(plain, case, signer):
    reply = tkey.exchange(plain, wire.message(**{"questions": [PING.question()]} | MALFORMED[case]), signer)
    assert wire.rcode(reply.plain) == wire.FORMERR and reply.tkey is None


def test_unusable_algorithms_are_badalg(proxy):
    for algorithm in ("hmac-sha3", "hmac-md5", "gss-tsig", "."):
        assert Ecdh().error(proxy, algorithm=algorithm) == wire.BADALG
    assert ServerAssigned().error(proxy, algorithm="hmac-sha3") == wire.BADALG
    proxy.explains("tkey_algorithm", "hmac-sha3")


def test_a_missing_key_record_is_formerr(proxy, plain):
    assert Ecdh().error(proxy, key=None) == wire.FORMERR
    assert Ecdh().error(proxy, key=tkey.rsa_rdata(CLIENT_RSA)) == wire.FORMERR
    assert Dh().error(proxy, key=Ecdh().query.key) == wire.FORMERR
    assert ServerAssigned().error(plain) == wire.FORMERR, "wrapping is off by default"


def test_unusable_key_material_is_badkey(proxy):
    point, prime = Ecdh().query.key, tkey.oakley_prime(1024)
    for key in (point[:-1] + bytes([point[-1] ^ 1]), point[:-1], point[:4], point[:4] + bytes(64)):
        assert Ecdh().error(proxy, key=key) == wire.BADKEY
    assert Ecdh().error(proxy, key=tkey.key_rdata(15, bytes(32))) == wire.BADKEY
    small = rsa.generate_private_key(65537, 1024)
    for agreement in [
        *(Dh(public=public) for public in (0, 1, prime - 1, prime, prime << 64)),
        Dh(768, index=1),
        Dh(768, index=None),
        Dh(index=4),
        Dh(index=None, prime=prime + 2),
        ServerAssigned(small),
        ResolverAssigned(CLIENT_RSA),
        ResolverAssigned("aes", SIZED[0]),
        ResolverAssigned("3des", SIZED[0]),
        ResolverAssigned("aes", length=15),
    ]:
        assert agreement.error(proxy) == wire.BADKEY
    assert ServerAssigned().error(proxy, key=point) == wire.BADKEY
    assert ResolverAssigned(SERVER_RSA).error(proxy, data=b"short") == wire.BADKEY
    assert ResolverAssigned("aes").error(proxy, data=b"") == wire.BADKEY
    proxy.explains("tkey_material", "not a point on its curve")


def test_bad_rsa_padding_looks_like_success(proxy):
    good, short, damaged = (ResolverAssigned(SERVER_RSA, length=length) for length in (32, 4, 32))
    damaged.query.data = damaged.query.data[:-1] + bytes([damaged.query.data[-1] ^ 1])
    failures = proxy.metric("failures_total")
    keys = [agreement.run(proxy) for agreement in (good, short, damaged)]
    assert len({len(agreement.reply.plain) for agreement in (good, short, damaged)}) == 1
    assert proxy.metric("failures_total") == failures
    assert [accepts(proxy, key) for key in keys] == [True, False, False]
    beside_a_guessable_block = ResolverAssigned(SERVER_RSA, length=246)
    assert not accepts(proxy, beside_a_guessable_block.run(proxy))


def test_times(proxy):
    now = int(time.time())
    for times in ({"lifetime": -1}, {"inception": now - 100, "lifetime": 50}, {"inception": now + 1000}):
        assert Ecdh().error(proxy, **times) == wire.BADTIME
    proxy.explains("tkey_time", "in the future")
    exact = Ecdh(inception=now - 10, lifetime=600)
    exact.run(proxy)
    assert (exact.reply.tkey.inception, exact.reply.tkey.expiration) == (now - 10, now + 590)
    # The first passes 2**31 seconds since 1970, and the second begins before 1970.
    for inception, lifetime in (now, 2**31 - 1000), (now - 2**31 + 1000, 2**31 + 10**6):
        long = Ecdh(inception=inception, lifetime=lifetime)
        assert accepts(proxy, long.run(proxy))
        assert long.reply.tkey.expiration - long.reply.tkey.inception == 7200
        assert now <= long.reply.tkey.inception <= time.time()


@pytest.mark.parametrize("signer", [CLIENT, None])
def test_ping_is_copied_with_our_clock(plain, signer):
    before = int(time.time())
    query = Query(
        tkey.PING, "Any.name", "any.algorithm", b"sequence 7", inception=12345, lifetime=-12345, error=5
    )
    reply = query.send(plain, signer, flags=wire.RD)
    assert (reply.name, str(reply.tkey.algorithm), reply.tkey.key) == (
        "Any.name",
        "any.algorithm.",
        b"sequence 7",
    )
    assert (reply.tkey.mode, reply.tkey.inception, reply.error) == (8, 12345, 0 if signer else wire.NOTAUTH)
    assert before <= reply.tkey.expiration <= time.time()


def test_a_ping_from_a_wrong_clock_still_gets_ours(plain):
    chain = wire.Chain(CLIENT)
    reply = tkey.Reply(chain.verify(wire.udp(plain, chain.sign(PING.to_wire(), skew=1000))))
    assert (wire.rcode(reply.plain), reply.error) == (wire.NOTAUTH, wire.BADTIME)
    assert abs(reply.tkey.expiration - time.time()) < 100


def test_deletion_needs_the_right_identity_and_times(proxy):
    agreement = Ecdh()
    key, sibling = agreement.run(proxy), Ecdh().run(proxy)
    start, lifetime = agreement.query.inception, agreement.query.lifetime
    assert tkey.delete(proxy, key, None) == wire.NOTAUTH
    assert tkey.delete(proxy, key, SIZED[0]) == wire.REFUSED
    assert tkey.delete(proxy, CLIENT, CLIENT) == wire.REFUSED
    assert tkey.delete(proxy, Key("unknown"), CLIENT) == wire.BADNAME
    assert tkey.delete(proxy, key, key, inception=start + 1, lifetime=lifetime) == wire.BADTIME
    assert tkey.delete(proxy, key, key, inception=start, lifetime=lifetime - 1) == wire.BADTIME
    assert tkey.delete(proxy, key, CLIENT, inception=0, lifetime=0) == wire.BADTIME
    assert accepts(proxy, key) and accepts(proxy, CLIENT)
    assert tkey.delete(proxy, key, sibling, inception=start, lifetime=lifetime) == 0
    assert tkey.delete(proxy, key, CLIENT) == wire.BADNAME
    assert tkey.delete(proxy, sibling, sibling, inception=0, lifetime=0) == 0
    assert not accepts(proxy, key) and not accepts(proxy, sibling)
