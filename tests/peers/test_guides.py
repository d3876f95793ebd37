"""The manual's guides work as written, in place and at a gate."""

import os
import re
from pathlib import Path

import pytest
from lab.clients import dig, nsupdate
from lab.in_place import Port53
from lab.kerberos import Kdc
from lab.keys import UPSTREAM, Key
from lab.netns import CLIENT_HOST, SERVER, STRANGER
from lab.process import eventually, run
from lab.recipes import BOTH_MODES, GATE, IN_PLACE, NEW_KEY, Primary, Recipe, deploy, dotted, follow
from lab.servers import BINARY, ZONE, Bind, Dnsdist, Proxy, cli
from lab.sig0 import keygen
from lab.tls import Authority
from lab.zones import sign

pytestmark = pytest.mark.root
UPDATER = Key("updater")
REFUSED, BADKEY = "update failed: REFUSED", "update failed: NOTAUTH(BADKEY)"


def shell(script, folder, **env):
    """Runs a guide's commands, which must succeed."""
    env = {"PATH": f"{Path(BINARY).parent}:{os.environ['PATH']}"} | env
    result = run("bash", "-ec", script, cwd=folder, env=env, stdin="")
    assert result.returncode == 0, result.stdout
    return result.stdout


@pytest.fixture
def add(site):
    """Has nsupdate add a record from the other host, and returns its last line, if it prints any."""

    def add(name, *args, record="A 192.0.2.1", **options):
        with site.clients():
            result = nsupdate(
                Port53, f"update add {name}.{ZONE} 60 {record}", args=args, host=SERVER, **options
            )
        assert (result.returncode == 0) == (result.stdout == ""), result.stdout
        return result.stdout.strip().rpartition("\n")[2]

    return add


def reconfigure(proxy, settings):
    with proxy.reloading():
        proxy.configure(dotted(settings))


def test_a_key_of_the_server_is_narrowed_and_then_stopped(site, start, add):
    bind, proxy = deploy(start, IN_PLACE, "", UPDATER)
    assert add("before", key=UPDATER) == ""
    reconfigure(proxy, Recipe("Narrow a key", page="in-place.md").example("toml"))
    assert (add("www.apps", key=UPDATER), add("mail", key=UPDATER)) == ("", REFUSED)
    assert add("other", key=UPSTREAM) == "", "a key that no grant names keeps its rights"
    revoke = Recipe("Revoke a key", page="keys.md")
    script = revoke.example("sh").replace("certbot", UPDATER.name)
    assert shell(script, proxy.folder, TSIG_PROXY_CONFIG="tsig-proxy.toml").startswith(revoke.example("text"))
    assert add("db.apps", key=UPDATER) == BADKEY
    assert bind.contents() == {"before A", "www.apps A", "other A"}


def test_the_readmes_grant_gives_the_refusal_that_it_shows(site, start, add):
    section = Recipe("Narrow a key", UPDATER.name, page="../README.md")
    _, proxy = follow(start, IN_PLACE, section, 'log.format = "text"\n')
    assert (add("www.apps", key=UPDATER), add("mail", key=UPDATER)) == ("", REFUSED)
    line = re.escape(section.example("text")).replace("41822", r"\d+").replace("…", ".*")
    eventually(lambda: re.search(line, proxy.log), "the line in the README", 10)


def test_doctor_tests_the_upstream_key_in_place(site, start):
    bind = start(Primary, port=53)
    settings = bind.folder / "tsig-proxy.toml"
    settings.write_text(Recipe("Choose an upstream key", page="in-place.md").example("toml"))
    doctor = Recipe("Start the proxy", page="in-place.md").examples("sh")[0]
    doctor = doctor.replace("/etc/bind", str(bind.folder))
    assert f"accepts key {UPSTREAM.name}" in shell(doctor, bind.folder, TSIG_PROXY_CONFIG=str(settings))


@BOTH_MODES
def test_a_key_in_a_file(site, start, add, tmp_path, mode):
    guide = Recipe("Add a key in a file", page="keys.md")
    shell(guide.example("sh"), tmp_path)
    # A gate has its upstream key in the same folder.
    (tmp_path / "keys/upstream.key").write_text(UPSTREAM.statement if mode == GATE else "# none\n")
    bind, proxy = deploy(start, mode, guide.example("toml").replace('"keys"', f'"{tmp_path}/keys"'))
    key = "-k", tmp_path / "keys/external-dns.key"
    assert (add("www.apps", *key), add("mail", *key)) == ("", REFUSED)
    with proxy.reloading():
        key[1].rename(tmp_path / "revoked.key")
    assert add("db.apps", "-k", tmp_path / "revoked.key") == BADKEY
    assert bind.contents() == {"www.apps A"}


@BOTH_MODES
def test_an_api_key_is_added_rotated_backed_up_and_revoked(site, start, add, tmp_path, mode):
    guide = Recipe("Add a key through the admin API", page="keys.md")
    backup = Recipe("Back up, restore and move", page="store.md")
    (make_token, make_key), (make_seal, export_and_import) = guide.examples("sh"), backup.examples("sh")
    shell(make_token + make_seal, tmp_path)
    files = {name: (tmp_path / name).read_text() for name in ("token", "backup-key")}
    bind, proxy = deploy(start, mode, guide.example("toml") + backup.example("toml"), files=files)

    def challenge(file, text):
        return add("_acme-challenge", "-k", proxy.folder / file, record=f"TXT {text}")

    def command(script):
        return shell(script, proxy.folder, TSIG_PROXY_CONFIG="tsig-proxy.toml")

    shell(make_key, proxy.folder)
    assert (challenge("certbot.key", "first"), add("www", "-k", proxy.folder / "certbot.key")) == (
        "",
        REFUSED,
    )
    rotate, show = Recipe("Rotate an API key", page="keys.md").examples("sh")
    command(f"cp certbot.key old.key\n{rotate}")
    assert challenge("old.key", "old") == challenge("certbot.key", "new") == ""
    assert CLIENT_HOST in command(show)
    command(Recipe("Change an API key", page="keys.md").example("sh"))
    assert challenge("certbot.key", "moved") == REFUSED
    assert add("_acme-challenge.www", "-k", proxy.folder / "certbot.key", record="TXT moved") == ""
    command(export_and_import + Recipe("Delete a key", page="keys.md").example("sh"))
    assert challenge("old.key", "revoked") == challenge("certbot.key", "revoked") == BADKEY
    assert bind.records(f"_acme-challenge.{ZONE}", "TXT") == ['"first"', '"new"', '"old"']


@BOTH_MODES
def test_a_short_lived_key(site, start, add, tmp_path, mode):
    guide = Recipe("Use a short-lived key", UPDATER.name, page="tkey.md")
    bind, proxy = follow(start, mode, guide)
    (tmp_path / "updater.key").write_text(UPDATER.statement)
    results = []
    for number, step in enumerate(guide.examples("sh")):
        with site.clients():
            shell(step, tmp_path)
        results.append(add(f"h{number}", "-k", tmp_path / "today.key"))
    assert results == ["", "", BADKEY] and bind.contents() == {"h0 A", "h1 A"}

    reconfigure(proxy, guide.example("toml").replace(', "tkey"', ""))
    with site.clients():
        result = cli("tkey", "negotiate", "--server", SERVER, "--key", tmp_path / "updater.key")
    assert result.returncode == 1, "a key that a grant names needs the right"
    proxy.explains("no_grant")


@BOTH_MODES
def test_a_gateway_gets_a_key_for_a_host(site, start, add, tmp_path, mode):
    guide = Recipe("Delegation", f"dhcp.{ZONE}", page="tkey.md")
    anchor = sign(tmp_path, ZONE, "pc7.clients KX 10 dhcp\ndhcp A 192.0.2.7\n")
    zones = f'zone "{ZONE}" {{ type primary; file "{ZONE}.signed"; }};'
    resolver = start(Bind, zones=zones, files=[tmp_path / f"{ZONE}.signed"])
    validation = Recipe("Set up validation", page="tkey.md").example("toml")
    validation = validation.replace("10.0.0.53", f"127.0.0.1:{resolver.port}")
    bind, _ = follow(start, mode, guide, validation, files={"anchor.key": anchor.read_text()})
    (tmp_path / "dhcp.key").write_text(guide.key.statement)
    with site.clients():
        shell(guide.example("sh").strip() + " --out pc7.key", tmp_path)
    assert [add(name, "-k", tmp_path / "pc7.key") for name in ("pc7.clients", "pc8.clients")] == ["", REFUSED]
    assert bind.contents() == {"pc7.clients A"}


@BOTH_MODES
def test_kerberos(site, start, add, tmp_path, mode):
    guide = Recipe("Set up the proxy", page="kerberos-and-sig0.md")
    with site.clients():
        kdc = start(Kdc)
        host, account = kdc.login(f"host/web.{ZONE}"), kdc.login("PC1$")
    bind, _ = deploy(start, mode, guide.example("toml").replace("dns.keytab", str(kdc.keytab)))
    # The test's hosts have no resolver.
    negotiate = (
        guide.examples("sh")[1].splitlines()[1].replace("--server ", f"--server {SERVER} --service DNS/")
    )
    with site.clients():
        shell(negotiate, tmp_path, **host)
    assert add("web", "-g", env=host) == add("pc1", "-g", env=account) == ""
    assert add("db", "-g", env=host) == REFUSED
    assert bind.contents() == {"web A", "pc1 A"}


@BOTH_MODES
def test_sig0(site, start, add, tmp_path, mode):
    guide = Recipe("SIG(0)", page="kerberos-and-sig0.md")
    shell(guide.examples("sh")[0] + "mkdir signers && cp K*.key signers", tmp_path)
    bind, proxy = deploy(start, mode, guide.example("toml").replace("signers", f"{tmp_path}/signers"))
    [private] = tmp_path.glob("K*.private")
    assert (add("host", "-k", private), add("www", "-k", private)) == ("", REFUSED)
    stranger = keygen(tmp_path, f"host.{ZONE}", "ECDSAP256SHA256")[1]
    assert add("host", "-k", stranger, record="TXT forged") != ""
    assert bind.contents() == {"host A"} and proxy.explains("name_not_granted")


@BOTH_MODES
def test_a_transfer_over_tls(site, start, tmp_path, mode):
    guide, authority = Recipe("Take TLS from clients", "secondary", page="tls.md"), Authority(tmp_path)
    pair = (file.read_text() for file in authority.issue(f"ns1.{ZONE}"))
    _, proxy = follow(start, mode, guide, files=dict(zip(["tls.crt", "tls.key"], pair, strict=True)))
    authority.cert.rename(tmp_path / "ca.pem")
    (tmp_path / "secondary.key").write_text(guide.key.statement)
    with site.clients():
        assert "XFR size" in shell(guide.example("sh").replace("@", f"@{SERVER} +tls-hostname="), tmp_path)
        assert "Transfer failed" in dig(Port53, ZONE, "AXFR", key=guide.key, host=SERVER)
    proxy.explains("tls_required")


@BOTH_MODES
def test_a_load_balancer(site, start, mode):
    guide = Recipe("Run behind a load balancer", page="tls.md")
    bind, proxy = deploy(start, mode, guide.example("toml").replace("10.0.0.", "192.0.2."), UPDATER)
    rule = re.search(r"`(newServer.*?)`", guide.text)[1]
    with site.clients():
        balancer = start(Dnsdist, f'setACL("0.0.0.0/0")\n{rule}:setUp()')
        for name, args in [("udp", []), ("tcp", ["-v"])]:
            commands = f"local {STRANGER}", f"update add {name}.{ZONE} 60 A 192.0.2.1"
            result = nsupdate(balancer, *commands, key=UPDATER, args=args)
            assert result.returncode == 0, result.stdout
    eventually(lambda: len(proxy.events(audit="update")) == 2, "the audit lines")
    assert all(event["client"].startswith(STRANGER) for event in proxy.events(audit="update"))
    assert bind.contents() == {"udp A", "tcp A"} and (STRANGER in bind.log) == (mode == IN_PLACE)


@BOTH_MODES
def test_an_egress_entry(site, start, add, mode):
    guide = Recipe("Set up an entry", "site-a", page="egress.md")
    with site.clients():
        remote = start(Proxy, start(Bind), keys=[guide.key], listen=[CLIENT_HOST], port=53)
    settings = guide.example("toml").replace(f"primary.{ZONE}", CLIENT_HOST)
    # The key is the proxy's alone, and an upstream key is set, so only the grant keeps it from the zones.
    bind, _ = deploy(start, NEW_KEY if mode == IN_PLACE else mode, settings, guide.key)
    start(Bind, zones=guide.example("text")).await_log(f"zone {ZONE}/IN: transferred serial 1")
    eventually(lambda: remote.events(audit="transfer", identity="site-a"), "the remote proxy's audit line")
    assert add("www", key=guide.key) == REFUSED and not bind.contents()
