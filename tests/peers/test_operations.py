"""Running it: the side port, outages, shutdown, and the commands."""

import json
import re
import socket
import threading
import time
from dataclasses import replace
from pathlib import Path

import pytest
from lab import wire
from lab.clients import addition, ask, dig, nsupdate, query
from lab.in_place import Nsd, PowerDns
from lab.keys import CLIENT, UPSTREAM, Key
from lab.process import eventually, free_port, run
from lab.redis import ENCRYPTION_KEY
from lab.scripted import Scripted
from lab.servers import BINARY, ZONE, Bind, Dnsmasq, DnsServer, Knot, Proxy, cli
from lab.wire import NOERROR, SERVFAIL, Connection

ROOT = Path(__file__).parents[2]


def test_metrics(start):
    proxy = start(Proxy, start(Bind))
    ask(proxy, query()), ask(proxy, query(), CLIENT, tcp=True), ask(proxy, addition("a"))
    assert proxy.metric("requests_total") == 3
    assert proxy.metric("requests_total", transport="tcp", opcode="query", outcome="forwarded") == 1
    assert proxy.metric("requests_total", transport="udp", opcode="update", outcome="refused") == 1
    assert proxy.metric("identity_requests_total") == 1
    assert proxy.metric("identity_requests_total", identity=CLIENT.name, outcome="forwarded") == 1
    assert proxy.metric("upstream_latency_seconds_count") == 2
    assert (proxy.metric("upstream_in_flight"), proxy.metric("upstream_up"), proxy.metric("build_info")) == (
        0,
        1,
        1,
    )
    assert "\nprocess_resident_memory_bytes " in proxy.http("/metrics")[1]
    assert json.loads(proxy.http("/nothing")[1])["status"] == 404


def test_identity_labels_are_bounded(start):
    keys = [Key(f"key{index}") for index in range(300)]
    proxy = start(Proxy, start(Bind), keys=keys)
    assert all(ask(proxy, query(), key).answer for key in keys)
    assert proxy.metric("identity_requests_total", identity="(other)") == 300 - 256


@pytest.mark.parametrize("outage", ["dead", "hung"])
def test_an_outage_gives_signed_servfail_and_service_resumes(start, outage):
    bind = start(Bind, keys=[UPSTREAM])
    proxy = start(Proxy, bind, resign=True)
    assert ask(proxy, query(), CLIENT, tcp=True).answer
    bind.freeze() if outage == "hung" else bind.kill()
    assert [ask(proxy, query(), CLIENT, tcp).rcode() for tcp in (False, True)] == [SERVFAIL] * 2
    proxy.explains("upstream_timeout", "upstream did not answer in time")
    proxy.await_ready(503)
    assert proxy.http("/healthz")[0] == 200 and proxy.metric("upstream_timeouts_total") >= 1

    bind.thaw() if outage == "hung" else bind.start()
    assert all(ask(proxy, query(), CLIENT, tcp).answer for tcp in [False] * 10 + [True])
    proxy.await_ready()


def test_a_real_upstream_that_rejects_our_key_is_named(start):
    proxy = start(Proxy, start(Bind, keys=[replace(UPSTREAM, secret=b"another secret")]), resign=True)
    assert nsupdate(proxy, key=CLIENT).stdout == "update failed: SERVFAIL\n"
    proxy.explains("upstream_rejects_key", "it has another secret under that name")
    assert proxy.metric("upstream_key_accepted", key=UPSTREAM.name) == 0


def test_sigterm_finishes_what_is_in_flight_and_exits_0(start):
    release = threading.Event()

    def script(request):
        release.wait(20)
        yield request.reply()

    proxy = start(Proxy, start(Scripted, script), 'upstream.timeout = "30s"\nworkers = 2')
    request = wire.message([wire.question()])
    with (
        Connection.to(proxy) as busy,
        Connection.to(proxy) as idle,
        socket.socket(type=socket.SOCK_DGRAM) as udp,
    ):
        busy.send(request)
        udp.sendto(request, ("127.0.0.1", proxy.port))
        eventually(lambda: len(proxy.upstream.requests) == 2, "both requests")
        proxy.process.terminate()
        proxy.await_ready(503)
        assert idle.receive() is None
        release.set()
        assert wire.rcode(busy.receive()) == wire.rcode(udp.recv(512)) == NOERROR
        assert busy.receive() is None
    assert proxy.process.wait(20) == 0
    assert proxy.events()[-1]["message"] == "stopped"


class FromFlags(DnsServer):
    env = {"TSIG_PROXY_SERVICE_HOST": "10.0.0.1", "TSIG_PROXY_PORT": "udp://10.0.0.1:53"}

    def __init__(self, folder, *flags):
        super().__init__(folder)
        self.flags = flags

    def start(self):
        self.spawn(BINARY, "run", "--listen", f"127.0.0.1:{self.port}", "--http", "127.0.0.1:0", *self.flags)
        self.await_log("listening")


def test_flags_suffice_and_keys_load_as_real_tools_write_them(start, tmp_path):
    (tmp_path / "ours").write_text(cli("keygen", "ours", "--algorithm", "hmac-sha384").stdout)
    (tmp_path / "bind").write_text(run("tsig-keygen", "bind").stdout)
    (tmp_path / "knot").write_text(run("keymgr", "-t", "knot").stdout + run("keymgr", "-t", "second").stdout)
    windows = "\ufeff# clé\n" + UPSTREAM.statement
    (tmp_path / "windows").write_bytes(windows.replace("\n", "\r\n").encode("utf-16-le"))
    bind = start(Bind, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}")
    flags = "--upstream", f"127.0.0.1:{bind.port}", "--keys", tmp_path, "--upstream-key", UPSTREAM.name
    proxy = start(FromFlags, *flags)
    assert "every key from keys.files may do everything" in proxy.log
    knot_line = (tmp_path / "knot").read_text().split()[1]
    for name, args in [
        ("ours", ["-k", tmp_path / "ours"]),
        ("bind", ["-k", tmp_path / "bind"]),
        ("knot", ["-y", knot_line]),
    ]:
        assert nsupdate(proxy, f"update add {name}.{ZONE} 60 A 192.0.2.1", args=args).returncode == 0
        assert bind.records(f"{name}.{ZONE}", "A") == ["192.0.2.1"]


@pytest.mark.parametrize("command", ["check", "run"])
def test_bad_input_stops_the_start_with_file_line_and_cause(tmp_path, command):
    (tmp_path / "keys").write_text(f"{CLIENT.line}\n{UPSTREAM.line[:-2]}\n")
    (tmp_path / "c.toml").write_text('[keys]\nfiles = ["keys", "absent"]\n[upstream]\naddress = "bind:x"\n')
    result = cli(command, "--config", tmp_path / "c.toml")
    assert result.returncode == 1
    for expected in [
        "c.toml:4: upstream.address: expected an IP",
        "keys:2: the secret is not base64",
        "absent: No such",
    ]:
        assert f"error: {tmp_path}/{expected}" in result.stdout
    assert UPSTREAM.base64[:20] not in result.stdout
    assert "No such file" in cli(command, "--config", tmp_path / "missing.toml").stdout


REDIS = 'store.url = "rediss://127.0.0.1"\nstore.encryption_key_file = "kek"\n'


@pytest.mark.parametrize(
    "settings",
    [
        None,
        'keys.files = ["huge"]',
        'keys.public_files = ["huge"]',
        'http.token_file = "huge"',
        'http.tls_cert_file = "huge"\nhttp.tls_key_file = "huge"',
        'tkey.rsa_key_file = "huge"',
        'tkey.keytab = "huge"',
        'sig0.key_file = "huge.private"',
        'kx.resolver = "127.0.0.1"\nkx.trust_anchor_file = "huge"',
        REDIS.replace("kek", "huge"),
        REDIS + 'store.password_file = "huge"',
        REDIS + 'store.ca_file = "huge"',
        REDIS + 'store.cert_file = "huge"\nstore.key_file = "huge"',
    ],
)
def test_an_oversized_file_is_refused(tmp_path, settings):
    for name in ("huge", "huge.key", "huge.private"):
        with (tmp_path / name).open("wb") as sparse:
            sparse.truncate(1 << 40)
    (tmp_path / "kek").write_text(ENCRYPTION_KEY)
    (tmp_path / "c.toml").write_text(settings or "")
    result = cli("check", "--config", tmp_path / ("c.toml" if settings else "huge"))
    assert result.returncode == 1 and re.search(r"huge.* \d+ [KM]iB", result.stdout), result.stdout


def test_a_ca_file_without_certificates_is_refused(tmp_path):
    (tmp_path / "kek").write_text(ENCRYPTION_KEY)
    (tmp_path / "c.toml").write_text(REDIS + 'store.ca_file = "kek"')
    result = cli("check", "--config", tmp_path / "c.toml")
    assert result.returncode == 1 and "kek: expected PEM" in result.stdout


def test_a_port_in_use_stops_the_start(start):
    bind = start(Bind)
    result = cli("run", "--listen", f"127.0.0.1:{bind.port}", "--http", "127.0.0.1:0")
    assert result.returncode == 1 and f"cannot listen on 127.0.0.1:{bind.port}" in result.stdout


def test_with_a_drain_delay_the_proxy_serves_on_while_it_is_not_ready(start):
    proxy = start(Proxy, start(Bind), 'limits.drain_delay = "1h"')
    proxy.process.terminate()
    proxy.await_ready(503)
    time.sleep(0.5)
    assert ask(proxy, query(), CLIENT).answer and ask(proxy, query(), tcp=True).answer
    proxy.process.terminate()
    assert proxy.process.wait(20) == 0


def doctor(tmp_path, port, key=None):
    (tmp_path / "keys").write_text((key or CLIENT).statement)
    flags = ["--upstream-key", key.name] if key else []
    return cli(
        "doctor", "--upstream", f"127.0.0.1:{port}", "--keys", tmp_path / "keys", "--zone", ZONE, *flags
    )


def test_doctor_on_healthy_servers(start, tmp_path):
    for server in (start(Bind, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}"), start(Knot, UPSTREAM)):
        result = doctor(tmp_path, server.port, UPSTREAM)
        assert result.returncode == 0 and re.findall(r"^\w+", result.stdout, re.M) == ["ok"] * 6 + ["skip"], (
            result.stdout
        )
        assert server.records(ZONE, "SOA")[0].split()[2] == "1"


@pytest.mark.parametrize("kind", [Nsd, PowerDns])
def test_doctor_and_passthrough_with_nsd_and_powerdns(start, tmp_path, kind):
    server = start(kind, UPSTREAM, loopback=True)
    eventually(lambda: server.records(ZONE, "SOA"), "the zone")
    result = doctor(tmp_path, server.port, UPSTREAM)
    assert result.returncode == 0 and re.findall(r"^\w+", result.stdout, re.M)[:5] == ["ok"] * 5, (
        result.stdout
    )
    for wrong in (CLIENT, replace(UPSTREAM, secret=CLIENT.secret)):
        result = doctor(tmp_path, server.port, wrong)
        assert result.returncode == 1 and re.search(
            r"fail  key .*(no key|lacks our key|another secret)", result.stdout
        )

    proxy = start(Proxy, server, f'keys.passthrough = ["{UPSTREAM.name}"]')
    assert "XFR size: 4" in dig(proxy, ZONE, "AXFR", key=UPSTREAM)


def test_a_server_that_answers_everything_with_notauth_has_not_shown_that_it_verifies(start, tmp_path):
    def disown(request):
        yield request.reply(flags=wire.NOTAUTH)

    assert "does not verify TSIG" in doctor(tmp_path, start(Scripted, disown).port).stdout


def test_doctor_finds_each_fault(start, tmp_path):
    trusting = start(Bind)
    result = doctor(tmp_path, trusting.port, UPSTREAM)
    assert result.returncode == 1
    assert "fail  key proxy-to-bind: upstream rejects our key with BADKEY" in result.stdout
    assert f"warn  zone {ZONE}: upstream allows this address an unsigned transfer" in result.stdout
    assert "agrees on the time" in doctor(tmp_path, trusting.port).stdout

    result = doctor(tmp_path, start(Dnsmasq).port)
    assert result.returncode == 0 and "warn  upstream does not verify TSIG" in result.stdout

    result = doctor(tmp_path, free_port())
    assert result.returncode == 1 and "cannot be reached" in result.stdout

    def ahead(request):
        yield request.chain.sign(request.reply(), skew=1000) if request.chain.macs else request.reply()

    result = doctor(tmp_path, start(Scripted, ahead).port, UPSTREAM)
    assert result.returncode == 1 and re.search(r"fail  upstream's clock is \d+ s ahead", result.stdout)


def test_the_demo():
    result = run(str(ROOT / "deploy/demo.sh"), env={"DEMO_BINARY": BINARY})
    assert result.returncode == 0, result.stdout
    assert "XFR size: 5 records" in result.stdout and "update failed: REFUSED" in result.stdout


def test_clients_that_spend_the_upstreams_rate_limit_do_not_make_us_unready(start):
    proxy = start(Proxy, bind := start(Bind))
    version = wire.message([wire.question("version.bind", 16, 3)])
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        for _ in range(100):
            sock.sendto(version, ("127.0.0.1", proxy.port))
    eventually(lambda: bind.log.count("rate limit drop") > 100, "BIND to drop several probes")
    assert proxy.http("/readyz")[0] == 200 and not proxy.events(level="ERROR")
    assert cli("doctor", "--config", proxy.config).returncode == 0


def test_completions_load_in_bash():
    script = cli("completions", "bash").stdout
    asked = "COMP_WORDS=(tsig-proxy do); COMP_CWORD=1\n"
    asked += "$(complete -p tsig-proxy | grep -o '_tsig\\S*') tsig-proxy do"
    assert run("bash", stdin=f"{script}\n{asked}\necho $COMPREPLY").stdout == "doctor\n"
