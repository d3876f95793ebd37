"""No client can starve another. tests/endurance/test_bounds.py has the other bounds."""

import time

import pytest
from lab import wire
from lab.clients import ask, dig, query
from lab.kerberos import Context, Kdc
from lab.keys import CLIENT
from lab.load import meanwhile
from lab.process import eventually
from lab.saturation import (
    LARGE_QUERY,
    SMALL_ZONE,
    VERSION_QUERY,
    Contested,
    StockBind,
    await_cause,
    bystander_is_served,
    datagrams,
    empty_updates,
    many_sources,
    signed,
    unread_connections,
)
from lab.servers import ZONE

pytestmark = pytest.mark.flood

AXFR = query(rdtype="AXFR").to_wire()


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(StockBind)


@pytest.mark.parametrize(
    "prepare, sources",
    [(bytes, ["127.0.0.1"]), (bytes, many_sources()), (signed, ["127.0.0.1"])],
    ids=["one stranger", "forged addresses", "one key"],
)
def test_queries_that_the_server_drops_leave_room_in_the_udp_table(start, bind, prepare, sources):
    request = prepare(VERSION_QUERY)
    # A busy machine cannot fill the default table before its entries time out.
    proxy = start(Contested, bind, "limits.udp_in_flight = 1024")
    with datagrams(proxy, lambda: request, 5000, sources):
        await_cause(proxy, "overloaded")
        bystander_is_served(proxy)
        assert all(ask(proxy, query()).answer for _ in range(20)), "unsigned clients are served too"


@pytest.mark.parametrize(
    "prepare, sources",
    [
        (bytes, ["127.0.0.1"] * 160),
        (bytes, many_sources(160)),
        (signed, ["127.0.0.1"] * 160),
    ],
    ids=["one stranger", "many strangers", "one key"],
)
def test_stalled_connections_and_a_trickle_fail_neither_probes_nor_clients(start, bind, prepare, sources):
    proxy = start(Contested, bind)
    with (
        unread_connections(proxy.port, sources, *[prepare(LARGE_QUERY)] * 128),
        datagrams(proxy, lambda: VERSION_QUERY, 50),
    ):
        eventually(lambda: proxy.metric("upstream_connects_total") >= 50, "the connections")
        # No client gets a reply during this time, so only the probes can keep the proxy ready.
        time.sleep(5)
        bystander_is_served(proxy)


def test_the_probes_outlast_stalled_connections_straight_to_the_server(start, bind):
    proxy = start(Contested, bind)
    with unread_connections(bind.port, ["127.0.0.1"] * 153), datagrams(proxy, lambda: VERSION_QUERY, 50):
        time.sleep(6)
        assert proxy.http("/readyz")[0] == 200 and not proxy.events(level="ERROR")


def test_one_key_cannot_fill_the_replay_guard(start, bind):
    proxy = start(Contested, bind, "limits.replay_entries = 400")
    with datagrams(proxy, empty_updates(), 500, many_sources(20)):
        eventually(lambda: proxy.metric("replay_entries") == 300, "the key's share")
        proxy.explains("overloaded", "share of limits.replay_entries")
        bystander_is_served(proxy)


@pytest.mark.parametrize("connections, each", [(1, 64), (64, 1), (16, 4)])
def test_transfers_that_are_not_read_leave_room_for_others(start, bind, connections, each):
    proxy = start(Contested, bind)

    def have_stalled():
        before = proxy.metric("transfer_bytes_total")
        time.sleep(0.5)
        return 0 < before == proxy.metric("transfer_bytes_total")

    with unread_connections(proxy.port, ["127.0.0.1"] * connections, *[signed(AXFR)] * each):
        eventually(lambda: proxy.metric("transfers_active") >= 2, "the transfers")
        eventually(have_stalled, "the buffers to fill", 90)
        bystander_is_served(proxy)
        assert "SOA" in dig(proxy, SMALL_ZONE, "AXFR", "+tries=1", key=CLIENT), "so is the same key elsewhere"


def test_more_busy_connections_than_the_server_takes_wait_their_turn(start, bind):
    proxy = start(Contested, bind, "limits.upstream_connections = 3")

    def client():
        assert ask(proxy, query(f"ns1.{ZONE}", "A"), CLIENT, tcp=True).answer

    with meanwhile(*[client] * 30) as counts:
        eventually(lambda: min(counts) > 5, "each client's turns")
    assert proxy.metric("failures_total") == 0 and proxy.metric("upstream_connects_total") <= 6


def test_a_token_is_not_charged_for_the_time_that_the_proxy_waits_for_a_cpu(start, bind):
    kdc = start(Kdc)
    proxy, alice = start(Contested, bind, kdc.settings + "limits.gss_rate = 200"), kdc.login("alice")
    queries = [Context(alice).query.to_wire() for _ in range(120)]

    def throttle():
        """A CPU limit stops every thread for the rest of each period."""
        proxy.freeze()
        time.sleep(0.05)
        proxy.thaw()
        time.sleep(0.001)

    with meanwhile(throttle), wire.Connection.to(proxy) as connection:
        for first in range(0, 120, 20):
            began = time.monotonic()
            connection.send(*queries[first : first + 20])
            assert all(connection.receive() for _ in range(20))
            time.sleep(max(0, began + 1 - time.monotonic()))
    assert proxy.metric("tkey_requests_total", mode="gss", result="noerror") == 120
