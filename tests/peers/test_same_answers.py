"""BIND behind the proxy, in place, gives every client what BIND alone gives it."""

import contextlib
import os

import pytest
from lab import wire
from lab.comparison import NOTIFY, Comparison
from lab.configurations import FORWARDER, KINDS, PRIMARY, generated
from lab.in_place import Interceptor, Named
from lab.netns import PARTNER, SERVER, Site
from lab.process import eventually
from lab.servers import ZONE
from lab.versions import BIND_VERSIONS

pytestmark = pytest.mark.root

# More can be tried with, for example, GENERATED_CONFIGURATIONS=50.
SEEDS = range(int(os.environ.get("GENERATED_CONFIGURATIONS", "3")))
DIRECT = pytest.mark.parametrize("direct", [True, False], ids=["direct", "proxied"])


def start_servers(start, site, configuration, version):
    text = "".join(configuration.files.values())
    secondaries, primary = text.count("type secondary"), None
    if secondaries:
        with site.clients():
            primary = start(Named, PRIMARY)
    with site.server():
        if "forwarders" in text:
            start(Named, FORWARDER, port=5353)
        named = start(Named, configuration.files, version)
    eventually(lambda: named.log.count("transferred serial") >= secondaries, "the first transfers")
    return named, primary or named


def catch_up(site):
    """Has the secondary transfer what forwarded updates have changed."""

    def is_current():
        site.ask(wire.message([wire.question(ZONE)], flags=NOTIFY), PARTNER)
        replies = [site.ask(wire.message([wire.question(ZONE)]), PARTNER, to) for to in (PARTNER, SERVER)]
        return len({wire.records(reply)[0].rdata for reply in replies}) == 1

    eventually(is_current, "the secondary to catch up")


def compare(start, site, configuration, version, direct):
    with contextlib.closing(Site()) as other_site:
        _, alone = start_servers(start, other_site, configuration, version)
        named, proxied = start_servers(start, site, configuration, version)
        proxy = start(Interceptor, named, f"upstream.direct_queries = {str(direct).lower()}")
        secondaries = [other_site, site] if proxied is not named else []
        comparison = Comparison(other_site, site).run(
            configuration.keys, lambda: [*map(catch_up, secondaries)]
        )
    differences, answers = comparison.differences(), comparison.answers()
    assert not differences, f"{len(differences)} differ:\n" + "\n".join(
        differences[:: len(differences) // 12 + 1]
    )
    assert proxied.changes() == alone.changes()
    eventually(lambda: proxy.requests() >= len(answers), "a count of every request", 10)
    assert bool(proxy.direct_queries()) == direct
    print(f"{len(comparison.outcomes)} requests, {len(answers)} answered")
    return answers, proxied.changes()


@pytest.mark.parametrize("version", BIND_VERSIONS)
@DIRECT
@pytest.mark.parametrize("kind", KINDS)
def test_an_ordinary_configuration(start, site, kind, version, direct):
    answers, changes = compare(start, site, KINDS[kind], version, direct)
    assert {answer.rcode for answer in answers} >= {wire.NOERROR, wire.REFUSED, wire.NOTAUTH}
    assert any(answer.signature and answer.signature[-1] for answer in answers)
    assert changes


@pytest.mark.parametrize("version", BIND_VERSIONS)
@DIRECT
@pytest.mark.parametrize("seed", SEEDS)
def test_a_generated_configuration(start, site, seed, version, direct):
    answers, _ = compare(start, site, generated(seed), version, direct)
    assert len(answers) > 500
