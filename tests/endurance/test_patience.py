"""The cases of `test_same_outcomes.py` that take minutes."""

from functools import partial

import pytest
from lab import outcomes as cases
from lab.in_place import simple
from lab.outcomes import outcomes
from lab.versions import BIND_VERSIONS

pytestmark = [pytest.mark.root, pytest.mark.parametrize("version", BIND_VERSIONS)]

PROXIED = "upstream.direct_queries = false"


def test_a_pause_that_is_longer_than_any_timeout(start, version):
    found = outcomes(start, version, simple(), partial(cases.pause, seconds=45), PROXIED)
    assert found == [(90, [True] * 4, 31)] * 2


def test_a_connection_lasts_as_long_as_the_server_has_said(start, version):
    files = simple("tcp-keepalive-timeout 3000; tcp-advertised-timeout 3000;")
    assert outcomes(start, version, files, partial(cases.idle_connection, seconds=130)) == [(300, True)] * 2


def test_a_secondary_that_pauses_in_a_transfer(start, version):
    files = simple("tcp-idle-timeout 1200;", records=cases.LARGE_ZONE)
    found = outcomes(start, version, files, partial(cases.paused_reader, seconds=70))
    assert found == [cases.LARGE_ZONE_RECORDS] * 2


def test_thousands_of_connections(start, version):
    files = simple("tcp-clients 5000; tcp-idle-timeout 1200;")
    assert outcomes(start, version, files, partial(cases.many_connections, count=4500)) == [(4500, 4500)] * 2


@pytest.mark.parametrize("sign, count", [(cases.signed, 5500), (bytes, 3500)], ids=["signed", "unsigned"])
def test_thousands_of_slow_answers(start, version, sign, count):
    scenario = partial(cases.slow_answers, count=count, sign=sign)
    assert outcomes(start, version, cases.resolver(), scenario, PROXIED) == [count] * 2
