"""The recipes for DHCP servers and hosts in docs/clients.md."""

import contextlib
import itertools
import re
from dataclasses import dataclass

import dns.reversename
import pytest
from lab.clients import addition, ask
from lab.dhcp import LEASED, Dhclient, Dhcpd, KeaDdns, KeaDhcp
from lab.kerberos import Kdc
from lab.keys import UPSTREAM
from lab.netns import CLIENT_HOST, CLIENT_HOST6, Site
from lab.process import Server, eventually
from lab.recipes import BOTH_MODES, GATE, IN_PLACE, REVERSE, Recipe, follow
from lab.servers import ZONE
from lab.sssd import Sssd

pytestmark = pytest.mark.root
PC, WEB, DB = f"pc.dhcp.{ZONE}", f"web.{ZONE}", f"db.{ZONE}"


def reverse(address):
    return dns.reversename.from_address(address).to_text()


@dataclass
class Dhcp:
    """A proxy and a DHCP server, with the words in which that server logs each result."""

    bind: Server
    proxy: Server
    server: Server
    added: str
    removed: str
    name_refused: str
    pointer_refused: str


def kea(start, mode, records):
    recipe = Recipe("Kea", "kea")
    bind, proxy = follow(start, mode, recipe, local=True, records=records)
    updates, leases = recipe.examples("json")
    server = start(KeaDdns, updates)
    start(KeaDhcp, leases)
    words = ["ADD_SUCCEEDED", "REMOVE_SUCCEEDED", "FORWARD_ADD_REJECTED", "REVERSE_REPLACE_REJECTED"]
    return Dhcp(bind, proxy, server, *words)


def dhcpd(start, mode, records, style="standard", mark="DHCID"):
    recipe = Recipe("ISC DHCP", "dhcpd")
    recipe.text = recipe.text.replace("standard", style).replace("DHCID", mark)
    bind, proxy = follow(start, mode, recipe, local=True, records=records)
    words = [
        "Added reverse map",
        "Removed reverse map",
        "Unable to add forward map",
        "Unable to add reverse map",
    ]
    return Dhcp(bind, proxy, start(Dhcpd, recipe.example("text")), *words)


def interim_dhcpd(start, mode, records):
    return dhcpd(start, mode, records, "interim", "TXT")


@pytest.mark.parametrize("kind, mark", [(kea, "DHCID"), (dhcpd, "DHCID"), (interim_dhcpd, "TXT")])
@BOTH_MODES
def test_a_lease_comes_and_goes_and_leaves_other_records_alone(site, start, mode, kind, mark):
    dhcp = kind(start, mode, [])
    client = start(Dhclient, site, "pc")
    dhcp.server.await_log(dhcp.added)
    assert dhcp.bind.contents() == {"pc.dhcp A", f"pc.dhcp {mark}"}
    assert dhcp.bind.records(PC, "A") == [LEASED]
    assert dhcp.bind.records(reverse(LEASED), "PTR") == [f"{PC}."]

    ask(dhcp.bind, addition(f"{PC}.", "MX", f"10 ns1.{ZONE}."), UPSTREAM)
    client.release()
    dhcp.server.await_log(dhcp.removed)
    assert dhcp.bind.contents() == {"pc.dhcp MX"} and not dhcp.bind.contents(REVERSE)
    assert not dhcp.proxy.metric("failures_total")


@pytest.mark.parametrize("kind", [kea, dhcpd])
@BOTH_MODES
def test_a_lease_cannot_take_an_excepted_name(site, start, mode, kind):
    dhcp = kind(start, mode, [])
    start(Dhclient, site, "wpad")
    dhcp.server.await_log(dhcp.name_refused)
    dhcp.proxy.explains("name_not_granted")
    assert not dhcp.bind.contents() and not dhcp.bind.contents(REVERSE)


@pytest.mark.parametrize("kind", [kea, dhcpd])
@BOTH_MODES
def test_a_lease_cannot_take_the_pointer_of_a_server(site, start, mode, kind):
    dhcp = kind(start, mode, [f"{reverse(LEASED)} PTR {WEB}."])
    start(Dhclient, site, "pc")
    dhcp.server.await_log(dhcp.pointer_refused)
    dhcp.proxy.explains("target_not_granted")
    assert dhcp.bind.contents(REVERSE) == {"100 PTR"}
    assert dhcp.bind.records(reverse(LEASED), "PTR") == [f"{WEB}."]


# For each case: the account of SSSD's keytab, the name that it claims, and the records before it starts.
HOSTS = {
    "host": (f"host/{WEB}", WEB, [f"{WEB}. A 192.0.2.200", f"{WEB}. TXT kept"]),
    "machine account": ("WEB$", WEB, [f"{WEB}. A 192.0.2.200", f"{WEB}. TXT kept"]),
    "taken name": (f"host/{WEB}", DB, [f"{DB}. A 192.0.2.200"]),
    "taken pointer": (f"host/{WEB}", WEB, [f"{reverse(CLIENT_HOST)} PTR {DB}."]),
}


@pytest.fixture(scope="module")
def sssd(start_shared):
    """SSSD waits 10 s before its first update, so all cases start together, each in its own site."""
    cases = {}

    @contextlib.contextmanager
    def after_the_update(mode, case):
        site, bind, proxy, host = cases[mode, case]
        eventually(lambda: re.search(r"Task \[Dyndns update\]: (finished|failed)", host.log), host.folder)
        with site.server():
            yield bind, proxy, host

    with contextlib.ExitStack() as sites:
        for mode, (case, (account, name, records)) in itertools.product([IN_PLACE, GATE], HOSTS.items()):
            site, recipe = sites.enter_context(contextlib.closing(Site())), Recipe("SSSD")
            with site.clients():
                kdc = start_shared(Kdc)
            recipe.text = recipe.text.replace("dns.keytab", str(kdc.keytab))
            if account.endswith("$"):
                recipe.text = recipe.text.replace("host/*@", "*$@")
            with site.server():
                bind, proxy = follow(start_shared, mode, recipe, records=records)
            with site.clients():
                cases[mode, case] = (
                    site,
                    bind,
                    proxy,
                    start_shared(Sssd, kdc, recipe.example("ini"), account, name),
                )
        yield after_the_update


@pytest.mark.parametrize("case", ["host", "machine account"])
@BOTH_MODES
def test_sssd_replaces_its_addresses_and_adds_its_pointers(sssd, mode, case):
    with sssd(mode, case) as (bind, _, host):
        assert "Task [Dyndns update]: finished successfully" in host.log and "update failed" not in host.log
        assert bind.contents() == {"web A", "web AAAA", "web TXT"}
        assert bind.records(WEB, "A") + bind.records(WEB, "AAAA") == [CLIENT_HOST, CLIENT_HOST6]
        for address in (CLIENT_HOST, CLIENT_HOST6):
            assert bind.records(reverse(address), "PTR") == [f"{WEB}."]


@BOTH_MODES
def test_sssd_cannot_take_the_name_of_another_host(sssd, mode):
    with sssd(mode, "taken name") as (bind, proxy, host):
        assert "Task [Dyndns update]: failed" in host.log
        proxy.explains("name_not_granted")
        assert bind.contents() == {"db A"} and bind.records(DB, "A") == ["192.0.2.200"]
        assert not bind.contents(REVERSE)


@BOTH_MODES
def test_sssd_cannot_take_the_pointer_of_another_host(sssd, mode):
    with sssd(mode, "taken pointer") as (bind, proxy, host):
        assert "Task [Dyndns update]: failed" in host.log
        proxy.explains("target_not_granted")
        assert bind.records(WEB, "A") == [CLIENT_HOST]
        assert bind.records(reverse(CLIENT_HOST), "PTR") == [f"{DB}."]
