"""Real clients on the agent's keys, set up as docs/short-lived-keys.md says, with keys that last seconds."""

import json
import re
import shlex
import signal
import socket
import time

import pytest
from lab.acme import Pebble
from lab.agent import Agent
from lab.dhcp import KeaDdns
from lab.netns import SERVER
from lab.process import eventually, run
from lab.recipes import BOTH_MODES, REVERSE, Recipe, follow
from lab.servers import ZONE

pytestmark = pytest.mark.root
PAGE = "short-lived-keys.md"


def flags_of(recipe, key, folder, out):
    """The recipe's flags, with the test's own files."""
    [flags] = re.findall(r'(?s)FLAGS="(.*)"', recipe.example("sh").replace("\\\n", ""))
    flags = shlex.split(flags)
    (folder / "first.key").write_text(key.statement)
    given = dict(zip(flags[::2], flags[1::2], strict=True))
    return given | {"--server": SERVER, "--key": folder / "first.key", "--out": out}


def start_agent(start, flags):
    agent = start(Agent, *(f"{flag}={value}" for flag, value in flags.items()))
    agent.await_keys()
    return agent


@BOTH_MODES
def test_certbot_gets_certificates_through_many_renewals(site, start, tmp_path, mode):
    recipe = Recipe("certbot", "certbot", PAGE)
    bind, proxy = follow(start, mode, recipe, local=True)
    pebble = start(Pebble, bind)
    credentials = tmp_path / "rfc2136.ini"
    credentials.touch(0o600)
    credentials.write_text(Recipe("certbot", "certbot").example("ini"))
    agent = start_agent(start, flags_of(recipe, recipe.key, tmp_path, credentials) | {"--lifetime": "8s"})
    command = f"""certonly --dns-rfc2136 --dns-rfc2136-credentials {credentials} --server {pebble.url} -n
        --agree-tos --register-unsafely-without-email --config-dir . --work-dir . --logs-dir .
        --dns-rfc2136-propagation-seconds 0""".split()
    env = {"REQUESTS_CA_BUNDLE": str(pebble.certificate)}
    for number in range(1, 5):
        agent.await_keys(number)
        name = f"host{number}.{ZONE}"
        result = run("certbot", *command, "-d", name, cwd=tmp_path, env=env)
        assert result.returncode == 0 and pebble.issued == number, result.stdout
        assert f"adding an RR at '_acme-challenge.{name}'" in bind.log and not bind.contents()
    used = {event["key"] for event in proxy.events(identity="certbot") if "changes" in event}
    assert len(used) >= 3 and used <= set(agent.delivered)
    assert recipe.key.base64 not in credentials.read_text() and "WARN" not in agent.log


def announce_lease(name, address):
    """Tells Kea's DDNS server of a lease, as its DHCP server does."""
    request = {
        "change-type": 0,
        "forward-change": True,
        "reverse-change": True,
        "fqdn": f"{name}.",
        "ip-address": address,
        "dhcid": "000101" + "ab" * 32,
        "lease-expires-on": "20990101000000",
        "lease-length": 600,
        "use-conflict-resolution": True,
    }
    body = json.dumps(request).encode()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.sendto(len(body).to_bytes(2, "big") + body, ("127.0.0.1", 53001))


@BOTH_MODES
def test_kea_registers_leases_through_many_renewals_and_restarts(site, start, tmp_path, mode):
    recipe = Recipe("Kea", "kea")
    recipe.text = recipe.text.replace('allow = ["update"]', 'allow = ["update", "tkey"]', 1)
    bind, proxy = follow(start, mode, recipe, local=True)
    kea = start(KeaDdns, recipe.examples("json")[0])
    conf = kea.folder / "conf"
    flags = flags_of(Recipe("Kea", page=PAGE), recipe.key, tmp_path, conf)
    assert "--signal=HUP" in flags["--exec"]
    agent = start_agent(start, flags | {"--lifetime": "3s", "--exec": f"kill -HUP {kea.process.pid}"})

    for number in range(1, 9):
        if number == 4:
            agent.kill()
            agent.start()
        if number == 6:
            proxy.process.send_signal(signal.SIGTERM)
            proxy.process.wait(10)
            proxy.start()
        agent.await_renewal()
        time.sleep(0.3)
        announce_lease(f"pc{number}.dhcp.{ZONE}", f"192.0.2.{100 + number}")
        eventually(lambda n=number: kea.log.count("ADD_SUCCEEDED") == n, f"lease {number}", 10)

    assert bind.contents() == {f"pc{n}.dhcp {kind}" for n in range(1, 9) for kind in ("A", "DHCID")}
    assert bind.contents(REVERSE) == {f"{100 + n} {kind}" for n in range(1, 9) for kind in ("PTR", "DHCID")}
    # The proxy's log begins at its restart, and has a key of its own for each lease since.
    assert len({event["key"] for event in proxy.events(identity="kea") if "changes" in event}) == 3
    assert kea.process.poll() is None and "ERROR" not in kea.log
    assert conf.read_text().count('"secret"') == 1 and recipe.key.base64 not in conf.read_text()
