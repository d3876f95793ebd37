"""What the person on call learns of failures, from the API and the metrics."""

import json
import subprocess

import dns.update
import pytest
from lab import tokens, wire
from lab.clients import addition, ask, dig, nsupdate
from lab.in_place import Interceptor, Named, simple
from lab.keys import CLIENT, Key
from lab.netns import SERVER, STRANGER
from lab.process import Server, eventually
from lab.servers import ZONE, Bind, Proxy
from lab.tkey import Ecdh, accepts

OTHER, OLD = Key("other"), Key("old", "hmac-md5")


def groups(proxy, **options):
    failures = proxy.api("GET", "/failures", **options)["failures"]
    return {(it["key"], it["client"].split(":")[0], it["cause"]): it["count"] for it in failures}


@pytest.mark.root
@pytest.mark.parametrize("key", [OTHER, OLD, None], ids=["verified", "left to the server", "unsigned"])
def test_what_the_server_refuses_is_listed_as_its_refusal(site, start, key):
    named = start(Named, simple(statements=OTHER.statement + OLD.statement))
    proxy = start(Interceptor, named)
    with site.clients():
        commands = [f"local {STRANGER}", f"update add www.{ZONE} 60 A 192.0.2.1"]
        assert "REFUSED" in nsupdate(Server(None, 53), *commands, key=key, host=SERVER).stdout
        assert "failed" in dig(Server(None, 53), "-b", STRANGER, ZONE, "AXFR", key=key, host=SERVER)
    cause = "server_refused" if key else "server_refused_unsigned"
    proxy.explains(cause, "the server itself answers REFUSED")
    eventually(lambda: groups(proxy) == {(key and key.name, STRANGER, cause): 2}, "both refusals")
    assert proxy.api("GET", "/status")["history"][-1]["failures"] == 2
    assert proxy.metric("requests_total", outcome="refused") == 0


def test_a_prerequisite_that_does_not_hold_is_no_failure_and_servfail_is_one(start):
    bind = start(Bind)
    proxy = start(Proxy, bind)
    update = dns.update.UpdateMessage(ZONE)
    update.absent("ns1")
    assert ask(proxy, update, CLIENT).rcode() == dns.rcode.YXDOMAIN
    (bind.folder / "zone.jnl").mkdir()
    assert ask(proxy, addition("www"), CLIENT).rcode() == dns.rcode.SERVFAIL
    eventually(lambda: groups(proxy) == {(CLIENT.name, "127.0.0.1", "server_failed"): 1}, "the failure")


def test_a_client_that_retries_is_counted_and_hides_nobody(start):
    proxy = start(Proxy, start(Bind), keys=[CLIENT, OTHER])
    for number in range(1000):
        wire.udp(proxy, wire.Chain(Key(CLIENT.name, secret=b"wrong")).sign(addition(f"a{number}").to_wire()))
        if number == 500:
            wire.udp(proxy, wire.Chain(Key(OTHER.name, secret=b"wrong")).sign(addition("b").to_wire()))
    expected = {(key.name, "127.0.0.1", "wrong_secret"): count for key, count in [(CLIENT, 1000), (OTHER, 1)]}
    eventually(lambda: groups(proxy) == expected, "the counts")


@pytest.mark.parametrize("restarts", [False, True])
def test_a_team_sees_the_failures_of_its_expired_keys(start, restarts):
    proxy = start(Proxy, start(Bind), 'state_dir = "state"\n' + tokens.SETTINGS, files=tokens.FILES)
    ours, theirs = (proxy.create(name, expires_in="2s") for name in ("team-a-web", "team-b-web"))
    child = Ecdh(name="laptop").run(proxy, ours)
    eventually(lambda: not proxy.metric("keys", source="api"), "the keys to be swept")
    if restarts:
        proxy.restart()
    assert not any(accepts(proxy, key) for key in (ours, theirs, child))
    eventually(lambda: len(groups(proxy)) == 3, "the failures")
    seen = {key for key, _, _ in groups(proxy, token=tokens.secret("team-a-reader"))}
    # A restart forgets who had negotiated a key, once that has left the store.
    assert seen == {ours.name, child.name} or restarts and seen == {ours.name}


class StalledReader(Proxy):
    """Nobody reads its log until the test does."""

    log = ""

    def start(self):
        self.process = subprocess.Popen([self.binary, "run", "--config", self.config], stderr=subprocess.PIPE)
        while b"listening" not in self.process.stderr.readline():
            assert self.process.poll() is None
        self.await_ready()


def test_every_audit_line_is_written_or_counted_as_dropped(start):
    proxy, sent = start(StalledReader, start(Bind)), 5000
    for number in range(sent):
        # Each of these is another message, and none changes the zone.
        update = dns.update.UpdateMessage(ZONE)
        update.absent(f"n{number}")
        assert wire.rcode(wire.udp(proxy, wire.Chain(CLIENT).sign(update.to_wire()))) == 0
    eventually(lambda: proxy.metric("requests_total", opcode="update") == sent, "the counts")
    dropped = proxy.metric("log_lines_dropped_total")
    proxy.process.terminate()
    written = sum("audit" in json.loads(line) for line in proxy.process.stderr)
    assert dropped > 0 and written + dropped == sent
