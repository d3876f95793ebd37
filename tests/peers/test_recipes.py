"""The recipes in docs/clients.md, apart from those that test_recipes_*.py run."""

import dns.query
import dns.rcode
import dns.update
import dns.xfr
import dns.zone
import pytest
import yaml
from lab.clients import addition, ask
from lab.in_place import Port53
from lab.keys import UPSTREAM, Key
from lab.netns import CLIENT_HOST, SERVER, STRANGER
from lab.process import eventually, run
from lab.recipes import BOTH_MODES, EVERY_MODE, GATE, OTHER_ZONE, Recipe, follow, unpacked
from lab.servers import ZONE, Bind

pytestmark = pytest.mark.root


def change(site, key, remove=(), insert=(), zone=ZONE, tcp=False):
    """An update as external-dns and cert-manager build it, with single records and no prerequisite."""
    update = dns.update.UpdateMessage(zone)
    for name, rdtype, data in remove:
        update.delete(name, rdtype, data)
    for name, rdtype, data in insert:
        update.add(name, 60, rdtype, data)
    with site.clients():
        return dns.rcode.to_text(ask(Port53, update, key, tcp=tcp, host=SERVER).rcode())


@EVERY_MODE
def test_the_messages_of_cert_manager(site, start, mode):
    recipe = Recipe("cert-manager", "cert-manager")
    bind, proxy = follow(start, mode, recipe)
    solver = yaml.safe_load(recipe.example("yaml"))["solvers"][0]["dns01"]["rfc2136"]
    key = Key(solver["tsigKeyName"], solver["tsigAlgorithm"].lower().replace("hmac", "hmac-"))
    for name in ("_acme-challenge.apps", "_acme-challenge.shop.eu.apps"):
        # A certificate for a name and its wildcard has two challenges at one name.
        first, second = (name, "TXT", "first"), (name, "TXT", "second")
        assert change(site, key, insert=[first]) == change(site, key, insert=[second]) == "NOERROR"
        assert change(site, key, remove=[first]) == "NOERROR"
        assert bind.records(f"{name}.{ZONE}", "TXT") == ['"second"']
        assert change(site, key, remove=[second]) == "NOERROR"
    for name in ("_acme-challenge", "_acme-challenge.www", "shop.apps"):
        assert change(site, key, insert=[(name, "TXT", "token")]) == "REFUSED"
    proxy.explains("name_not_granted")
    assert not bind.contents()


@EVERY_MODE
def test_the_messages_of_external_dns(site, start, mode):
    recipe = Recipe("external-dns", "external-dns")
    bind, proxy = follow(start, mode, recipe)
    flags = dict(flag.partition("=")[::2] for flag in yaml.safe_load(recipe.example("yaml"))["args"])
    key, zone = (
        Key(flags["--rfc2136-tsig-keyname"], flags["--rfc2136-tsig-secret-alg"]),
        flags["--rfc2136-zone"],
    )
    assert "--rfc2136-axfr" in flags and flags["--policy"] == "sync"
    name = f"shop{flags['--domain-filter']}."

    def listing(zone):
        with site.clients():
            return dns.zone.from_xfr(dns.query.xfr(SERVER, zone, keyring=key.dns, lifetime=10))

    def owned(name, address):
        mark = f'"heritage=external-dns,external-dns/owner={flags["--txt-owner-id"]}"'
        return [(name, "A", address), (f"a-{name}", "TXT", mark)]

    def apply(**records):
        return change(site, key, zone=zone, tcp=True, **records)

    old, new = owned(name, "192.0.2.1"), owned(name, "192.0.2.2")
    assert apply(insert=old) == "NOERROR"
    assert listing(zone).get_rdataset("a-shop.apps", "TXT")
    assert apply(remove=old, insert=new) == "NOERROR"
    assert bind.records(name, "A") == ["192.0.2.2"]
    assert apply(remove=new) == "NOERROR"

    assert apply(insert=old + owned(f"www.{ZONE}.", "192.0.2.3")) == "REFUSED"
    proxy.explains("name_not_granted")
    assert apply(insert=[(name, "NS", f"ns1.{ZONE}.")]) == "REFUSED"
    proxy.explains("type_not_granted")
    with pytest.raises(dns.xfr.TransferError, match="REFUSED"):
        listing(OTHER_ZONE)
    proxy.explains("zone_not_granted")
    assert not bind.contents()


@BOTH_MODES
def test_terraform(site, start, tmp_path, mode):
    recipe = Recipe("Terraform", "terraform")
    bind, proxy = follow(start, mode, recipe)
    mirror = unpacked("TERRAFORM", "plugins")
    (tmp_path / "rc").write_text(
        f'provider_installation {{\n filesystem_mirror {{ path = "{mirror}" }}\n}}\n'
    )
    env = {
        "HOME": str(tmp_path),
        "CHECKPOINT_DISABLE": "1",
        "TF_CLI_CONFIG_FILE": str(tmp_path / "rc"),
        "TF_VAR_tsig_secret": recipe.key.base64,
    }

    def terraform(command, old="", new="", status=0):
        (tmp_path / "main.tf").write_text(recipe.example("hcl").replace(old, new))
        with site.clients():
            result = run(unpacked("TERRAFORM", "bin/terraform"), *command.split(), cwd=tmp_path, env=env)
        assert result.returncode == status, result.stdout

    terraform("init")
    terraform("apply -auto-approve")
    assert bind.records(f"db.infra.{ZONE}", "A") == ["192.0.2.80"]
    terraform("apply -auto-approve", "192.0.2.80", "192.0.2.81")
    assert bind.records(f"db.infra.{ZONE}", "A") == ["192.0.2.81"]
    terraform("destroy -auto-approve")
    assert not bind.contents()

    terraform("apply -auto-approve", "db.infra", "vpn.infra", status=1)
    proxy.explains("name_not_granted")
    assert not bind.contents()


@BOTH_MODES
@pytest.mark.parametrize("signed", [True, False])
def test_a_secondary_follows_its_zone_and_gets_no_other(site, start, signed, mode):
    recipe = Recipe("A secondary with a key", "secondary") if signed else Recipe("A secondary without a key")
    notify = f"notify explicit; notify-delay 0; also-notify {{ {CLIENT_HOST}; }};"
    seen_as = "localhost" if mode == GATE else CLIENT_HOST
    bind, proxy = follow(start, mode, recipe, options=notify, transfer="" if signed else f"{seen_as};")
    zones = recipe.example("text")
    zones += zones.splitlines()[-1].replace(ZONE, OTHER_ZONE)
    with site.clients():
        secondary = start(Bind, zones=zones, options=f"listen-on port 53 {{ {CLIENT_HOST}; }};")
    secondary.await_log(f"zone {ZONE}/IN: transferred serial 1")
    ask(bind, addition("new"), UPSTREAM)
    secondary.await_log(f"zone {ZONE}/IN: transferred serial 2")
    refusal = f"'{OTHER_ZONE}/IN' from {SERVER}#53: Transfer status: REFUSED"
    secondary.await_log(refusal)
    proxy.explains("zone_not_granted")
    with site.clients():
        eventually(lambda: secondary.records(f"new.{ZONE}", "A") == ["192.0.2.1"], "the new record")
        assert not secondary.records(OTHER_ZONE, "SOA")
        key = recipe.key.dns if signed else None
        with pytest.raises(dns.xfr.TransferError, match="REFUSED"):
            list(dns.query.xfr(SERVER, ZONE, keyring=key, source=STRANGER, lifetime=10))
    if signed or mode == GATE:
        proxy.explains("address_not_granted" if signed else "unsigned")
    else:
        bind.await_log(f"zone transfer '{ZONE}/AXFR/IN' denied")
