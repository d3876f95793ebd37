"""What a negotiated key may do, how long it lasts, and the bounds on how many there are."""

import pytest
from lab import tkey, wire
from lab.clients import addition, ask
from lab.keys import CLIENT, Key
from lab.process import eventually
from lab.servers import ZONE, Bind, Proxy
from lab.tkey import Ecdh, ResolverAssigned, accepts

HOST, ADMIN = Key(f"host.{ZONE}"), Key("admin")
QUERY = wire.message([wire.question()], flags=wire.RD)


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind)


def test_a_key_has_the_grants_of_its_maker_and_none_from_its_name(start, bind):
    settings = f"""
        tkey.modes = ["ecdh", "resolver-assigned"]
        tkey.key_wrap = ["aes"]
        [[grant]]
        identity = "host.{ZONE}"
        allow = ["update", "tkey"]
        names = ["self"]
        [[grant]]
        identity = "admin*"
        allow = ["update"]
    """
    proxy = start(Proxy, bind, settings, keys=[HOST, ADMIN])
    key = ResolverAssigned("aes", HOST, name=f"admin.{ZONE}").run(proxy, HOST)
    successor = Ecdh().run(proxy, key)
    for signer in (key, successor):
        assert ask(proxy, addition(f"admin.{ZONE}."), signer).rcode() == wire.REFUSED
        assert ask(proxy, addition(f"host.{ZONE}."), signer).rcode() == 0
    assert (bind.records(f"admin.{ZONE}", "A"), bind.records(f"host.{ZONE}", "A")) == ([], ["192.0.2.1"])
    assert proxy.explains("name_not_granted")["identity"] == HOST.name
    assert Ecdh().error(proxy, ADMIN) == wire.REFUSED
    proxy.explains("no_grant", "tkey")
    assert accepts(proxy, ADMIN), "a ping needs no grant"


def test_a_key_expires_and_its_successor_lives_on(start, bind):
    proxy = start(Proxy, bind)
    first = Ecdh(lifetime=2).run(proxy)
    second = Ecdh().run(proxy, first)
    third = Ecdh().run(proxy, second)
    assert tkey.delete(proxy, second, third) == 0
    eventually(lambda: proxy.metric("keys", source="tkey") == 1, "the sweep")
    assert [accepts(proxy, key) for key in (first, second, third)] == [False, False, True]
    proxy.explains("expired_key", "has expired")
    assert tkey.exchange(proxy, QUERY, third).tkey is None, "the client knows of both"
    assert [proxy.metric("keys_removed_total", reason=reason) for reason in ("expired", "deleted")] == [1, 1]
    assert proxy.metric("tkey_requests_total", mode="ecdh", result="noerror") == 3
    assert proxy.metric("tkey_requests_total", mode="ping", result="notauth") == 2


def test_an_identity_over_its_share_loses_its_own_least_recently_used_key(start, bind):
    proxy = start(
        Proxy, bind, "limits.keys_per_identity = 3\nlimits.negotiated_keys = 4", keys=[CLIENT, ADMIN]
    )
    others = Ecdh().run(proxy, ADMIN)
    first, second, third = (Ecdh().run(proxy) for _ in range(3))
    assert accepts(proxy, first)
    fourth = Ecdh().run(proxy)
    assert [accepts(proxy, key) for key in (others, first, second, third, fourth)] == [
        True,
        True,
        False,
        True,
        True,
    ]
    proxy.explains("removed_key", "limits.keys_per_identity")
    assert Ecdh().error(proxy, ADMIN) == wire.REFUSED
    proxy.explains("table_full", "limits.negotiated_keys")


@pytest.mark.parametrize("announce", [True, False])
def test_a_removed_key_is_announced_once_to_the_client_that_made_it(start, bind, announce):
    settings = f"limits.keys_per_identity = 1\ntkey.announce_deletions = {str(announce).lower()}"
    proxy = start(Proxy, bind, settings, keys=[CLIENT, ADMIN])
    agreement = Ecdh()
    lost, kept, others = agreement.run(proxy), Ecdh().run(proxy), Ecdh().run(proxy, ADMIN)
    elsewhere = lambda server, message: wire.udp(server, message, source="127.0.0.2")  # noqa: E731
    for signer, send in (CLIENT, wire.udp), (None, wire.udp), (others, wire.udp), (kept, elsewhere):
        assert tkey.exchange(proxy, QUERY, signer, send).tkey is None
    assert tkey.exchange(proxy, addition(f"a.{ZONE}.").to_wire(), kept).tkey is None
    told = tkey.exchange(proxy, QUERY, kept)
    assert told.records[0].rdtype == 6
    if announce:
        assert (told.section, told.name, told.tkey.mode, told.error) == (2, lost.name, tkey.DELETE, 0)
        assert told.tkey.expiration == agreement.reply.tkey.expiration
    assert bool(told.tkey) == announce and tkey.exchange(proxy, QUERY, kept).tkey is None


def test_negotiations_are_rate_limited_by_identity(start, bind):
    proxy = start(Proxy, bind, "limits.negotiation_rate = 8", keys=[CLIENT, ADMIN])
    eventually(lambda: Ecdh().error(proxy) == wire.REFUSED, "the limit")
    assert Ecdh().error(proxy, ADMIN) == 0 and accepts(proxy, CLIENT)
    proxy.explains("rate_limited", "limits.negotiation_rate")
    eventually(lambda: Ecdh().error(proxy) == 0, "the next second")


def test_a_query_overtakes_a_burst_of_negotiations_and_all_are_answered(start, bind):
    proxy = start(Proxy, bind, 'tkey.modes = ["dh"]')
    slow = tkey.Dh(4096, index=None).query
    burst = [tkey.replace(slow, data=bytes([n])).to_wire() for n in range(20)]
    with wire.Connection.to(proxy) as connection:
        connection.send(*(wire.Chain(CLIENT).sign(message) for message in [*burst, QUERY]))
        proxy.process.terminate()
        errors = [tkey.Reply(reply).error for reply in iter(connection.receive, None)]
    assert errors.count(0) == 20 and errors.index(None) < 20
    assert proxy.process.wait() == 0
