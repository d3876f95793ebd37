"""The recipe for Traefik in docs/clients.md. Traefik runs on the server's own host."""

import re

import pytest
from lab.acme import Pebble
from lab.kerberos import REALM, Kdc
from lab.keys import UPSTREAM
from lab.process import eventually
from lab.recipes import BOTH_MODES, GATE, Recipe, deploy, follow
from lab.servers import ZONE
from lab.traefik import Traefik

pytestmark = pytest.mark.root
GRANTED, OTHER = f"shop.apps.{ZONE}", f"www.{ZONE}"


def with_a_key(start, mode, recipe):
    return *follow(start, mode, recipe, local=True), recipe.examples("sh")[0], recipe.key.name


def with_kerberos(start, mode, recipe):
    kdc = start(Kdc)
    [principal] = re.findall(rf'`identity = "(\S+@{REALM})"`', recipe.text)
    settings = kdc.settings + f'upstream.key = "{UPSTREAM.name}"\n' * (mode != GATE)
    settings += recipe.example("toml").replace(f'"{recipe.key.name}"', f'"{principal}"')
    variables = recipe.examples("sh")[1].replace("traefik.keytab", str(kdc.add(principal)))
    return *deploy(start, mode, settings, local=True), variables, principal


@pytest.mark.parametrize("signing", [with_a_key, with_kerberos])
@BOTH_MODES
def test_traefik_gets_a_certificate_only_within_its_grant(site, start, mode, signing):
    recipe = Recipe("Traefik", "traefik")
    bind, proxy, variables, identity = signing(start, mode, recipe)
    pebble = start(Pebble, bind)
    granted = start(Traefik, pebble, recipe.example("yaml"), variables, GRANTED)
    eventually(granted.certificates, f"a certificate in {granted.folder}")
    assert granted.certificates() == [GRANTED] and pebble.issued == 1
    assert f"adding an RR at '_acme-challenge.{GRANTED}'" in bind.log and not bind.contents()
    updates = proxy.events(audit="update", identity=identity)
    assert [update["result"] for update in updates] == ["NOERROR", "NOERROR"]

    other = start(Traefik, pebble, recipe.example("yaml"), variables, OTHER)
    other.await_log("Unable to obtain ACME certificate")
    assert "REFUSED" in other.log and other.process.poll() is None
    proxy.explains("name_not_granted")
    assert not other.certificates() and pebble.issued == 1
    assert f"_acme-challenge.{OTHER}" not in bind.log and not bind.contents()
