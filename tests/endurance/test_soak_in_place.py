"""An hour in place with renewals, reloads, hangs and restarts, beside the same BIND alone.

SOAK_MINUTES sets another length.
"""

import contextlib
import itertools
import os
import signal
import socket
import statistics
import time
from collections import Counter

import dns.update
import pytest
from lab import wire
from lab.agent import Agent, key_in
from lab.clients import query
from lab.endurance import descriptors, every, megabytes
from lab.hangs import await_lapse, frozen, one_udp_worker_stuck, stopped
from lab.in_place import Interceptor, Named, answered_by, simple
from lab.keys import CLIENT
from lab.load import meanwhile
from lab.netns import SERVER, SERVER6, STRANGER, STRANGER6, Site
from lab.process import eventually
from lab.servers import ZONE

MINUTES = int(os.environ.get("SOAK_MINUTES", 60))
# A short fudge lets the replay guard reach its size early.
SETTINGS = 'state_dir = "state"\nworkers = 2\ntsig.max_fudge = "30s"\n'
NAMES = [f"host{number}.{ZONE}" for number in range(20)]
RECORDS = "".join(f"{name}. A 192.0.2.1\n" for name in NAMES[::2])


class Host:
    """One site with its BIND, and a count of the ordinary queries that it has answered and lost."""

    def __init__(self, site, start):
        self.site, self.counts = site, Counter()
        with site.server():
            self.named = start(Named, simple(records=RECORDS))

    def ask(self, message, source, to):
        """Sends the query once, and never again."""
        reply = self.site.ask(message, source, to, timeout=5)
        self.counts["answered" if reply else "lost"] += 1
        return reply and (wire.rcode(reply), [record.rdtype for record in wire.records(reply)])


def ordinary_queries(in_place, alone):
    forms = [{}, {"use_edns": 0}]
    messages = [query(name, "A", **form).to_wire() for name in NAMES for form in forms]
    cases = itertools.cycle(itertools.product(messages, [(STRANGER, SERVER), (STRANGER6, SERVER6)]))

    def compare():
        message, path = next(cases)
        ours, theirs = in_place.ask(message, *path), alone.ask(message, *path)
        assert ours == theirs or None in (ours, theirs)

    return every(0.005, compare)


def signed_updates(host, key_file, counts):
    """A negotiated key fails while the proxy is down, but what is acknowledged must be in the zone."""
    numbers = itertools.count()

    def update():
        name, chain = f"u{next(numbers) % 50}.{ZONE}", wire.Chain(key_in(key_file))
        message, address = dns.update.UpdateMessage(ZONE), socket.inet_ntoa(os.urandom(4))
        message.replace(f"{name}.", 60, "A", address)
        reply = host.site.ask(chain.sign(message.to_wire()), timeout=1)
        is_applied = bool(reply) and wire.rcode(reply) == wire.NOERROR
        counts["applied" if is_applied else "failed"] += 1
        if is_applied:
            chain.verify(reply)
            with host.site.server():
                assert host.named.records(name, "A") == [address]

    return every(0.1, update)


def faults(proxy):
    """Hangs in turn. The first third of the run has restarts too, and the rest shows one process's memory."""

    def hang(how):
        with how(proxy):
            await_lapse()

    def restart(how):
        proxy.process.send_signal(how)
        proxy.process.wait(30)
        assert "panicked" not in proxy.log
        proxy.start()

    hangs = [(hang, how) for how in (stopped, frozen, one_udp_worker_stuck)]
    mixed = itertools.cycle([*hangs, (restart, signal.SIGTERM), (restart, signal.SIGKILL)])
    return itertools.chain(itertools.islice(mixed, 3 * (MINUTES // 3)), itertools.cycle(hangs))


@pytest.mark.root
@pytest.mark.timeout(MINUTES * 60 + 1200)
def test_soak_in_place(site, start, tmp_path):
    with contextlib.closing(Site()) as other_site:
        in_place, alone = Host(site, start), Host(other_site, start)
        proxy = start(Interceptor, in_place.named, SETTINGS)
        first, renewed = tmp_path / "first.key", tmp_path / "renewed.key"
        first.write_text(CLIENT.statement)
        with site.clients():
            agent = start(Agent, "--server", SERVER, "--key", first, "--lifetime", "10s", "--out", renewed)
        agent.await_keys()

        counts, samples, plan, began = Counter(), [], faults(proxy), time.monotonic()
        clients = [ordinary_queries(in_place, alone), signed_updates(in_place, renewed, counts)]
        print("\nEach minute: MB of data, descriptors, and the counts in place, alone and of the rest")
        with meanwhile(*clients, every(2, lambda: os.utime(in_place.named.conf))):
            for minute in range(1, MINUTES + 1):
                for third in (2, 1, 0):
                    fault, how = next(plan)
                    fault(how)
                    counts[fault.__name__] += 1
                    eventually(lambda: answered_by(site, timeout=1) == {"proxy"}, "the proxy to take over")
                    time.sleep(max(0, began + minute * 60 - third * 20 - time.monotonic()))
                samples.append((megabytes(proxy, "RssAnon"), descriptors(proxy)))
                print(minute, samples[-1], *map(dict, (in_place.counts, alone.counts, counts)), flush=True)

    reloads = proxy.metric("reloads_total", result="success")
    print(len(agent.delivered), "keys;", reloads, "reloads since the last restart")
    assert in_place.counts["lost"] == alone.counts["lost"] == 0
    assert len(agent.delivered) > 3 * MINUTES and reloads > MINUTES and counts["applied"] > counts["failed"]
    assert proxy.direct_queries() > in_place.counts["answered"] / 2
    (data_then, files_then), (data, files) = (
        map(statistics.median, zip(*part, strict=True))
        for part in (samples[MINUTES // 2 :][:5], samples[-5:])
    )
    assert data <= 1.1 * data_then + 1 and files <= files_then + 10
