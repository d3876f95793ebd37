"""Under time and load too, the proxy in place loses nothing that BIND alone serves."""

import contextlib
import time
from functools import partial

import pytest
from lab import outcomes as cases
from lab import wire
from lab.clients import addition
from lab.in_place import QUERY, Interceptor, Named, is_served, simple, soa_is_served
from lab.keys import CLIENT, Key
from lab.netns import OFFICE, STRANGER
from lab.outcomes import outcomes
from lab.versions import BIND_VERSIONS

pytestmark = pytest.mark.root

VERSIONS = pytest.mark.parametrize("version", BIND_VERSIONS)
SIGNED_OR_NOT = pytest.mark.parametrize("sign", [cases.signed, bytes], ids=["signed", "unsigned"])
PROXIED = "upstream.direct_queries = false\n"


@VERSIONS
def test_a_pause_of_the_server(start, version):
    """The proxy cannot verify the MD5 key, which passes only while the server is known to verify."""
    old = Key("old", "hmac-md5", b"sixteen octets..")
    settings = PROXIED + f'unsigned.update = ["{OFFICE}"]'
    found = outcomes(
        start, version, simple(keys=[CLIENT, old]), partial(cases.pause, seconds=5, key=old), settings
    )
    assert found == [(90, [True] * 4, 31)] * 2


@VERSIONS
@pytest.mark.flood
def test_slow_answers_beside_queries_that_the_server_ignores(start, version):
    scenario = partial(cases.slow_answers_beside_ignored_queries, ignored=2000)
    settings = PROXIED + "limits.udp_in_flight = 1024"
    assert outcomes(start, version, cases.resolver(), scenario, settings) == [300] * 2


@VERSIONS
@SIGNED_OR_NOT
def test_retransmissions_of_a_slow_query(start, version, sign):
    scenario = partial(cases.retransmissions, sign=sign)
    assert outcomes(start, version, cases.resolver(), scenario, PROXIED) == [(1, 1)] * 2


@VERSIONS
def test_each_copy_of_a_quick_query_gets_its_answer(start, version):
    assert outcomes(start, version, simple(), cases.same_query_again_and_again, PROXIED) == [100] * 2


@VERSIONS
@pytest.mark.parametrize(
    "options, count, has_named_conf", [("", 140, True), ("tcp-clients 5000;", 1200, False)]
)
@pytest.mark.flood
def test_as_many_connections_as_the_server_takes(start, version, options, count, has_named_conf):
    scenario = partial(cases.many_connections, count=count)
    assert outcomes(start, version, simple(options), scenario, "", has_named_conf) == [(count, count)] * 2


@VERSIONS
@pytest.mark.flood
def test_slow_secondaries_and_a_stranger(start, version):
    found = outcomes(start, version, simple(records=cases.LARGE_ZONE), cases.slow_readers_and_a_stranger)
    assert found == [(0, [cases.LARGE_ZONE_RECORDS] * 10)] * 2


@VERSIONS
@pytest.mark.flood
def test_a_burst_of_updates(start, version):
    assert outcomes(start, version, simple(), partial(cases.update_burst, count=600)) == [(600, 600)] * 2


@VERSIONS
@pytest.mark.flood
def test_a_burst_of_signed_and_unsigned_updates(start, version):
    files = simple(zone=f"allow-update {{ key {CLIENT.name}; {STRANGER}; }};")
    scenario = partial(
        cases.update_burst, count=600, sign=lambda n, it: cases.signed(it) if n % 3 == 0 else it
    )
    assert outcomes(start, version, files, scenario) == [(600, 600)] * 2


@VERSIONS
def test_a_burst_of_updates_over_a_quota_that_the_proxy_does_not_know(start, version):
    scenario = partial(cases.update_burst, count=60)
    assert outcomes(start, version, simple("update-quota 10;"), scenario, "", False) == [(60, 60)] * 2


@pytest.mark.flood
def test_a_burst_of_updates_over_tcp_stays_within_the_quota(site, start):
    start(Interceptor, named := start(Named, simple("update-quota 10;")))
    with contextlib.ExitStack() as stack:
        connections = [stack.enter_context(site.connect()) for _ in range(10)]
        for number, connection in enumerate(connections):
            connection.send(*(cases.signed(addition(f"h{number}-{n}").to_wire()) for n in range(20)))
        assert all(cases.is_answered(connection) for connection in connections for _ in range(20))
    assert cases.serial(named) == 201


def test_limits_that_are_set_still_apply(site, start):
    start(Interceptor, start(Named, simple()), 'limits.tcp_idle = "300ms"')
    with site.connect() as connection:
        connection.send(QUERY)
        assert wire.rcode(connection.receive()) == wire.NOERROR
        assert connection.receive() is None


@VERSIONS
def test_a_server_that_ignores_its_own_host_is_ready(site, start, version):
    proxy = start(Interceptor, start(Named, simple("blackhole { localhost; };"), version))
    assert proxy.metric("upstream_up") == 1 and is_served(site)


def test_an_idle_server_is_seldom_probed_and_a_busy_one_never(site, start):
    start(Interceptor, named := start(Named, simple("querylog yes;")))
    probes = lambda: named.log.count("query: version.bind")  # noqa: E731
    before = probes()
    for _ in range(40):
        assert soa_is_served(site, CLIENT)
        time.sleep(0.05)
    time.sleep(5)
    assert before > 0 and probes() <= before + 1
