"""Each TKEY mode, from a resolver that shares no code with the proxy."""

import os

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from lab import tkey, wire
from lab.clients import addition, ask
from lab.keys import CLIENT, UPSTREAM, Key
from lab.servers import ZONE, Bind, Proxy
from lab.tkey import Dh, Ecdh, ResolverAssigned, ServerAssigned, accepts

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
        [tkey]
        domain = "{DOMAIN}"
        modes = ["ecdh", "server-assigned", "resolver-assigned", "dh"]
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


def test_a_query_overtakes_a_burst_of_negotiations_and_all_are_answered(start, bind):
    proxy = start(Proxy, bind, 'tkey.modes = ["dh"]')
    slow = tkey.Dh(4096, index=None).query
    burst = [tkey.replace(slow, data=bytes([n])).to_wire() for n in range(20)]
    query = wire.message([wire.question()], flags=wire.RD)
    with wire.Connection.to(proxy) as connection:
        connection.send(*(wire.Chain(CLIENT).sign(message) for message in [*burst, query]))
        proxy.process.terminate()
        errors = [tkey.Reply(reply).error for reply in iter(connection.receive, None)]
    assert errors.count(0) == 20 and errors.index(None) < 20
    assert proxy.process.wait() == 0
