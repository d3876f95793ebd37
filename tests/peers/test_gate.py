"""The gate in front of a BIND that has rules of its own: what check and doctor say, and the cures."""

import re
import socket
from types import SimpleNamespace

import pytest
from lab import tkey, wire
from lab.chart import ROOT
from lab.clients import dig, nsupdate
from lab.comparison import changes, questions, requests, send
from lab.configurations import FORWARDER, KINDS, LEASES, PRIMARY, TRANSFER, generated
from lab.in_place import CONTAINED, Named, simple, soa_is_served
from lab.keys import CLIENT, UPSTREAM, Key
from lab.netns import PARTNER, SERVER, STRANGER, STRANGER6, add_address, ip
from lab.process import eventually
from lab.servers import ZONE, Bind, Gate, Proxy, cli

CONFIGURATIONS = {kind: KINDS[kind] for kind in ("packaged", "views", "update-policy")}
CONFIGURATIONS |= {seed: generated(seed) for seed in range(1, 7)}
CLAUSES = {"query": "allow-query", "AXFR": "allow-", "update": "update", "recursion": "allow-"}


@pytest.mark.root
@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_check_names_all_that_really_opens_or_closes(site, start, name):
    configuration = CONFIGURATIONS[name]
    start(Named, FORWARDER, port=5353)
    proxy = start(Gate, start(Named, configuration.files))
    gate = SimpleNamespace(ask=lambda *args, **options: site.ask(*args, port=5300, **options))
    checked, differences = cli("check", "--config", proxy.config), {}
    for request in [*requests(changes, configuration.keys), *requests(questions, configuration.keys)]:
        action, _, subject = request.what.partition(" ")
        if action in CLAUSES and request.key in (None, *configuration.keys) and not request.signing:
            alone = send(site, request, timeout=0.05)
            proxied = alone and send(gate, request, timeout=10)
            if proxied and (alone.rcode == 0) != (proxied.rcode == 0):
                zone = ".".join(subject.split(".")[-2:])
                differences[CLAUSES[action], zone, "would close" if proxied.rcode else "would open"] = request
    lines = [line.split(": ", 1)[1] for line in checked.stdout.splitlines() if "behind the proxy" in line]
    assert differences and checked.returncode == 1
    for (clause, zone, verb), request in differences.items():
        is_named = any(
            verb in line and zone in line and (clause in line or "allow-query" in line) for line in lines
        )
        assert is_named or "would get" in checked.stdout, f"{request} {request.key}\n{checked.stdout}"
    doctor = cli("doctor", "--config", proxy.config)
    assert doctor.returncode == 1 and all(line in doctor.stdout for line in lines)


def test_doctor_says_what_it_cannot_know_without_named_conf(start):
    bind = start(Bind, keys=[CLIENT], acl=f"key {CLIENT.name}")
    flags = ["doctor", "--upstream", f"127.0.0.1:{bind.port}"]
    result = cli(*flags)
    assert result.returncode == 0 and "skip  without --named-conf, it is not known" in result.stdout
    result = cli("doctor", "--named-conf", bind.folder / "named.conf", "--upstream-key", CLIENT.name)
    assert result.returncode == 0 and "it is not known" not in result.stdout, result.stdout


@pytest.mark.root
def test_doctor_fails_in_transparent_mode_until_each_route_is_there(site, start):
    start(Named, simple())
    settings = {"TSIG_PROXY_UPSTREAM__CLIENT_ADDRESS": "transparent"}
    cures = []
    while (result := cli("doctor", "--listen", "[::]:5300", env=settings)).returncode:
        assert len(cures) < 4, result.stdout
        cures += (found := result.stdout.split("`")[1:4:2])
        for command in found:
            ip(command.removeprefix("ip "))
    assert len(cures) == 4


@pytest.mark.parametrize("source", ["upstream.named_conf", "keys.files"])
def test_a_key_for_rndc_keeps_only_the_rights_that_it_had(start, tmp_path, source):
    control, bind = Key("rndc-key"), start(Bind)
    conf = tmp_path / "named.conf"
    conf.write_text(control.statement + 'controls { inet 127.0.0.1 allow { any; } keys { "rndc-key"; }; };')
    is_copied = source == "keys.files"
    proxy = start(Proxy, bind, f'{source} = ["{conf}"]' if is_copied else f'{source} = "{conf}"')
    result = nsupdate(proxy, f"update add www.{ZONE} 60 A 192.0.2.1", key=control)
    assert (result.returncode == 0) == bool(bind.records(f"www.{ZONE}", "A")) == is_copied
    for output in (proxy.log, cli("check", "--config", proxy.config).stdout):
        assert ("key rndc-key is meant for rndc" in output) == is_copied


@pytest.mark.root
@pytest.mark.parametrize("allow_notify", ["", "allow-notify { localhost; };"])
def test_a_secondary_behind_the_gate_forwards_updates_and_takes_notify(site, start, allow_notify):
    with site.clients():
        start(Named, PRIMARY)
    own = Key("proxy")
    conf = f"""options {{ {CONTAINED} recursion no; notify no; allow-transfer {{ none; }}; }}; controls {{ }};
        {LEASES.statement} {own.statement}
        zone "{ZONE}" {{ type secondary; primaries {{ {PARTNER}; }}; {allow_notify}
            allow-update-forwarding {{ localhost; }}; }};"""
    named = start(Named, {"named.conf": conf})
    named.await_log("transferred serial")
    settings = f"""upstream.key = "proxy"\nunsigned.notify = ["{PARTNER}"]
        [[grant]]\nidentity = "leases"\nallow = ["update"]"""
    proxy = start(Gate, named, settings)
    with site.clients():
        result = nsupdate(proxy, f"update add www.{ZONE} 60 A 192.0.2.1", key=LEASES, host=SERVER)
    assert result.returncode == 0, result.stdout
    reply = site.ask(wire.message([wire.question(ZONE)], flags=4 << 11), PARTNER, port=5300)
    checked = cli("check", "--config", proxy.config)
    if allow_notify:
        eventually(lambda: named.records(f"www.{ZONE}", "A"), "the transfer")
        assert checked.returncode == 0, checked.stdout
    else:
        assert wire.rcode(reply) == wire.REFUSED and "add 127.0.0.1 to allow-notify" in checked.stdout
        proxy.await_log("its allow-notify must list")


def test_a_tkey_query_under_a_passthrough_key_is_left_to_the_server(start):
    bind = start(Bind, keys=[TRANSFER])
    proxy = start(Proxy, bind, 'keys.passthrough = ["transfer"]')
    query = tkey.Query(tkey.DELETE, "absent.test")
    alone, proxied = (query.send(server, TRANSFER) for server in (bind, proxy))
    assert proxied.plain == alone.plain and proxied.error == wire.BADNAME


@pytest.mark.root
def test_a_port_that_is_taken_names_its_holder_and_systemd_hears_of_no_success(site, start):
    named = start(Named, simple(), "system")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("\0notify")
        systemd.setblocking(False)
        result = cli(
            "run", "--listen", "0.0.0.0:53", "--upstream", "127.0.0.1:5353", env={"NOTIFY_SOCKET": "@notify"}
        )
        assert result.returncode == 1 and f"named (pid {named.process.pid})" in result.stdout, result.stdout
        with pytest.raises(BlockingIOError):
            systemd.recv(100)


def test_the_steps_of_the_manual_serve_a_key_and_a_secondary_without_one(start):
    page = (ROOT / "docs/gate.md").read_text()
    rules = re.search(r'zone "example.com" { …;(.*)};', page)[1]
    bind = start(Bind, keys=[UPSTREAM], zones=f'zone "{ZONE}" {{ type primary; file "zone"; {rules} }};')
    unsigned = re.search(r"\[unsigned]\n.*", page)[0].replace("192.0.2.1", "127.0.0.2")
    proxy = start(
        Proxy, bind, f'{unsigned}\n[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["update"]', resign=True
    )
    assert nsupdate(proxy, f"update add www.{ZONE} 60 A 192.0.2.1", key=CLIENT).returncode == 0
    assert ["www" in dig(proxy, "-b", f"127.0.0.{n}", ZONE, "AXFR") for n in (2, 3)] == [True, False]
    named_conf = ["--named-conf", bind.folder / "named.conf"]
    result = cli("check", "--config", proxy.config, *named_conf)
    assert result.returncode == 0, result.stdout


@pytest.mark.root
@pytest.mark.parametrize("address", ["192.0.2.77", "2001:db8::77"])
def test_a_gate_serves_an_address_from_when_the_host_gets_it(site, start, address):
    host, source = (f"[{address}]", STRANGER6) if ":" in address else (address, STRANGER)
    proxy = start(Proxy, start(Bind), listen=[host], port=53)
    assert "this host does not have the address" in proxy.log
    assert "the proxy will wait for it" in cli("doctor", "--config", proxy.config).stdout
    for _ in range(2):
        add_address(address)
        assert all(soa_is_served(site, CLIENT, source=source, to=address, tcp=tcp) for tcp in (False, True))
        ip(f"address del {address}/{128 if ':' in address else 32} dev eth0")
