"""The guide to least privilege, followed as written before BIND, with real clients that never fail."""

import base64
import os
import re
import tomllib
from pathlib import Path

import dns.rcode
import dns.rdatatype
import pytest
from lab.acme import Pebble
from lab.clients import addition, ask, nsupdate, query
from lab.dhcp import Dhclient, KeaDdns, KeaDhcp
from lab.in_place import Interceptor, Port53
from lab.keys import UPSTREAM, Key
from lab.netns import CLIENT_HOST, SERVER, STRANGER
from lab.process import eventually, run
from lab.recipes import BOTH_MODES, GATE, OTHER_ZONE, REVERSE, Primary, Recipe
from lab.servers import BINARY, ZONE, Bind, Proxy

pytestmark = [pytest.mark.root, pytest.mark.timeout(300)]
CERTBOT, KEA, SECONDARY = Recipe("certbot", "certbot"), Recipe("Kea", "kea"), Key("secondary")
SCRIPTS, FORGOTTEN = Key("scripts", "hmac-md5"), Key("forgotten")
KEYS = [CERTBOT.key, KEA.key, SECONDARY, SCRIPTS, FORGOTTEN]


def shell(script, folder, **env):
    env = {"PATH": f"{Path(BINARY).parent}:{os.environ['PATH']}", "HOME": str(folder)} | env
    result = run("bash", "-ec", script, cwd=folder, env=env, stdin="")
    assert result.returncode == 0, result.stdout
    return result.stdout


class Clients:
    """Each round has every client do its job once, and checks the zone."""

    def __init__(self, site, start, bind, folder):
        self.site, self.start, self.bind, self.folder = site, start, bind, folder
        self.rounds = 0
        self.pebble = start(Pebble, bind)
        (folder / "rfc2136.ini").write_text(CERTBOT.example("ini"))
        self.scripts_key = folder / "scripts.key"
        self.scripts_key.write_text(SCRIPTS.statement)
        ddns, dhcp = KEA.examples("json")
        self.ddns = start(KeaDdns, ddns)
        start(KeaDhcp, dhcp)

    def do_their_jobs(self):
        self.rounds += 1
        self.get_certificate(f"www{self.rounds}.{ZONE}", f"shop{self.rounds}.{ZONE}")
        self.lease_and_release(f"laptop{self.rounds}")
        with self.site.clients():
            commands = f"update delete status.{ZONE} TXT", f"update add status.{ZONE} 60 TXT {self.rounds}"
            result = nsupdate(Port53, *commands, args=["-k", self.scripts_key], host=SERVER)
            assert result.returncode == 0, result.stdout
            zones = (
                f"""zone "{ZONE}" {{ type secondary; primaries {{ {SERVER} key {SECONDARY.name}; }}; }};"""
            )
            secondary = self.start(Bind, keys=[SECONDARY], zones=zones)
            secondary.await_log("transferred serial")
            assert secondary.records(f"status.{ZONE}", "TXT") == [f'"{self.rounds}"']
            secondary.kill()

    def get_certificate(self, *names):
        options = f"""--server {self.pebble.url} --non-interactive --agree-tos
            --register-unsafely-without-email --config-dir . --work-dir . --logs-dir .
            --dns-rfc2136-propagation-seconds 0""".replace("\n", "")
        command = CERTBOT.example("sh").strip().split(" -d ")[0] + f" -d {','.join(names)} {options}"
        shell(command, self.folder, REQUESTS_CA_BUNDLE=str(self.pebble.certificate))
        assert self.pebble.issued == self.rounds

    def lease_and_release(self, host):
        client = self.start(Dhclient, self.site, host)
        eventually(
            lambda: self.ddns.log.count("DHCP_DDNS_ADD_SUCCEEDED") == self.rounds, "the lease's records"
        )
        assert self.bind.contents(REVERSE) == {"100 PTR", "100 DHCID"}
        client.release()
        eventually(lambda: self.ddns.log.count("DHCP_DDNS_REMOVE_SUCCEEDED") == self.rounds, "their removal")
        assert not self.bind.contents(REVERSE) and "FAILED" not in self.ddns.log


@BOTH_MODES
def test_the_whole_way(site, start, tmp_path, mode):
    settings = 'state_dir = "state"\n'
    if mode == GATE:
        bind = start(Primary, keys=KEYS)
        settings += f'upstream.named_conf = "{bind.conf}"\nkeys.files = []\nkeys.allow_md5 = true\n'
        proxy = start(Proxy, bind, settings, keys=(), resign=True, listen=[SERVER], port=53)
    else:
        bind = start(Primary, keys=KEYS, port=53)
        proxy = start(Interceptor, bind, settings + "upstream.intercept_local = true\n")
    named_conf = bind.conf.read_text()
    # Without a unit, nothing tells the commands of the flags that the proxy runs with.
    flags = {} if mode == GATE else {"TSIG_PROXY_UPSTREAM__INTERCEPT": "true"}
    flags |= {"TSIG_PROXY_UPSTREAM__NAMED_CONF": str(bind.conf), "TSIG_PROXY_CONFIG": "tsig-proxy.toml"}

    def step(heading, number=0):
        return shell(Recipe(heading, page="least-privilege.md").examples("sh")[number], proxy.folder, **flags)

    # In place, the key with which this test reads the zones is narrowed like any other.
    assert not bind.contents() and not bind.contents(OTHER_ZONE)
    clients = Clients(site, start, bind, tmp_path)
    clients.do_their_jobs()
    seen = step("See what the keys do")
    assert f"_acme-challenge.www1.{ZONE}" in seen and "no key can be called unused for 90d yet" in seen
    usage = {key["name"]: key for key in proxy.api("GET", "/usage")["keys"]}
    assert usage["scripts"]["names"] == [f"status.{ZONE}"] and usage["forgotten"]["last_used"] is None
    assert usage["kea"]["zones"] == [REVERSE, ZONE] and usage["secondary"]["addresses"] == [CLIENT_HOST]
    assert {place["statement"] for place in usage["kea"]["named_at"]} == {"allow-update", "allow-transfer"}

    step("Get a suggestion")
    grants = tomllib.loads((proxy.folder / "suggested.toml").read_text())["grant"]
    [shown] = tomllib.loads(Recipe("Get a suggestion", page="least-privilege.md").example("toml"))["grant"]
    assert [grant for grant in grants if grant["identity"] == "certbot"] == [shown | {"from": [SERVER]}]

    with proxy.reloading():
        step("Try the grants")
    clients.do_their_jobs()
    assert proxy.metric("would_refuse_total") == 0
    assert "allowed: " in (explained := step("Try the grants", 1)) and "would refuse it" in explained
    with site.clients():
        assert (
            nsupdate(Port53, f"update add mail.{ZONE} 60 A 192.0.2.1", key=SCRIPTS, host=SERVER).stdout == ""
        )
    eventually(lambda: proxy.events(would_refuse=True, key="scripts"), "the line of the trial")
    assert [group["key"] for group in proxy.api("GET", "/would-refuse")["failures"]] == ["scripts"]

    with proxy.reloading():
        step("Enforce the grants")
    clients.do_their_jobs()

    step("Replace a key")
    clients.scripts_key = proxy.folder / "scripts-2.key"
    assert "still open" in step("Revoke the old key")
    clients.do_their_jobs()
    assert proxy.metric("failures_total") == 0, proxy.api("GET", "/failures")

    def result(key, message, source=CLIENT_HOST):
        tcp = message.question[0].rdtype == dns.rdatatype.AXFR
        with site.server() if source == SERVER else site.clients():
            return dns.rcode.to_text(ask(Port53, message, key, tcp, SERVER, source).rcode())

    secret = re.search(r'secret "(.*)"', clients.scripts_key.read_text())[1]
    replacement = Key("scripts-2", secret=base64.b64decode(secret))
    jobs = {
        CERTBOT.key: (lambda: addition("_acme-challenge.new", "TXT", "x"), SERVER),
        KEA.key: (lambda: addition("new.dhcp"), SERVER),
        replacement: (lambda: addition("status", "TXT", "x"), CLIENT_HOST),
        SECONDARY: (lambda: query(ZONE, "AXFR"), CLIENT_HOST),
    }
    nobodys = [
        lambda: addition("www"),
        lambda: addition("@", "NS", "ns.example."),
        lambda: addition("status", "A"),
        lambda: addition("new.dhcp", "MX", "1 mail"),
        lambda: addition("www", zone=OTHER_ZONE),
        lambda: query(OTHER_ZONE, "AXFR"),
    ]
    before = bind.contents()
    for key, (job, source) in [*jobs.items(), (FORGOTTEN, (None, CLIENT_HOST))]:
        others = [other for other, _ in jobs.values() if other is not job]
        assert {result(key, request(), source) for request in others + nobodys} == {"REFUSED"}, key.name
        assert not job or result(key, job(), STRANGER) == "REFUSED"
    with site.clients():
        assert "BADKEY" in nsupdate(Port53, f"update delete status.{ZONE}", key=SCRIPTS, host=SERVER).stdout
    assert bind.contents() == before == {"status TXT", "mail A"} and not bind.contents(OTHER_ZONE)
    assert bind.conf.read_text() == named_conf and f"/key {SCRIPTS.name}:" in bind.log
    assert (f"/key {UPSTREAM.name}: updating" in bind.log) == (mode == GATE)
