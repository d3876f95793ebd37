"""The recipes for ACME clients in docs/clients.md. Each client runs on the server's own host."""

import os

import pytest
from lab.acme import Pebble
from lab.netns import SERVER
from lab.process import program, run
from lab.recipes import BOTH_MODES, Recipe, follow, unpacked
from lab.servers import ZONE

pytestmark = pytest.mark.root


def shell(script, folder, **env):
    return run("bash", "-ec", script, cwd=folder, env={"HOME": str(folder)} | env)


def gets_one_certificate_only(bind, proxy, pebble, order, granted, other):
    """`order` runs the recipe's command with a name in place of the one that the recipe has."""
    result = order(granted)
    assert result.returncode == 0 and pebble.issued == 1, result.stdout
    assert f"adding an RR at '_acme-challenge.{granted}'" in bind.log and not bind.contents()

    result = order(other)
    assert result.returncode != 0 and "REFUSED" in result.stdout, result.stdout
    proxy.explains("name_not_granted")
    assert pebble.issued == 1 and not bind.contents()
    assert f"adding an RR at '_acme-challenge.{other}'" not in bind.log


@pytest.mark.parametrize("sign_query", [False, True])
@BOTH_MODES
def test_certbot(site, start, tmp_path, mode, sign_query):
    recipe = Recipe("certbot", "certbot")
    # Pebble asks from loopback, and certbot from the server's address.
    bind, proxy = follow(start, mode, recipe, 'unsigned.query = ["127.0.0.1"]\n' * sign_query, local=True)
    pebble = start(Pebble, bind)
    (tmp_path / "rfc2136.ini").write_text(
        recipe.example("ini") + "dns_rfc2136_sign_query = true" * sign_query
    )
    options = f""" --server {pebble.url} --non-interactive --agree-tos --register-unsafely-without-email
        --config-dir . --work-dir . --logs-dir . --dns-rfc2136-propagation-seconds 0""".replace("\n", "")

    def order(name):
        command = recipe.example("sh").strip().replace(f"-d www.{ZONE}", f"-d {name} --cert-name {name}")
        return shell(command + options, tmp_path, REQUESTS_CA_BUNDLE=str(pebble.certificate))

    gets_one_certificate_only(bind, proxy, pebble, order, f"www.{ZONE}", f"login.{ZONE}")


@BOTH_MODES
def test_lego(site, start, tmp_path, mode):
    recipe = Recipe("lego", f"web.hosts.{ZONE}")
    bind, proxy = follow(start, mode, recipe, local=True)
    pebble = start(Pebble, bind)
    options = f"--server {pebble.url} --accept-tos --dns.resolvers {SERVER}:53 --dns.disable-cp"
    env = {"LEGO_CA_CERTIFICATES": str(pebble.certificate), "RFC2136_POLLING_INTERVAL": "1"}
    program("lego")

    def order(name):
        return shell(
            recipe.example("sh").replace(f"-d web.hosts.{ZONE}", f"-d {name} {options}"), tmp_path, **env
        )

    gets_one_certificate_only(bind, proxy, pebble, order, recipe.key.name, f"db.hosts.{ZONE}")


@BOTH_MODES
def test_acme_sh(site, start, tmp_path, mode):
    recipe = Recipe("acme.sh", "acme-sh")
    bind, proxy = follow(start, mode, recipe, local=True)
    pebble = start(Pebble, bind)
    (tmp_path / "acme-sh.key").write_text(recipe.key.statement)
    # Without --dnssleep, acme.sh asks public resolvers for the record.
    options = f"--server {pebble.url} --ca-bundle {pebble.certificate} --dnssleep 1"
    path = f"{unpacked('ACME_SH', 'usr/share/acme.sh')}:{os.environ['PATH']}"

    def order(name):
        return shell(
            recipe.example("sh").replace(f"-d mail.{ZONE}", f"-d {name} {options}"), tmp_path, PATH=path
        )

    gets_one_certificate_only(bind, proxy, pebble, order, f"mail.{ZONE}", f"www.{ZONE}")
