"""The agent, with keys by TKEY."""

import itertools
import re
import time

import pytest
from lab.agent import Agent, KubernetesApi, key_in
from lab.clients import nsupdate
from lab.kerberos import REALM, SERVICE, Kdc
from lab.keys import CLIENT, Key
from lab.process import eventually, free_port, run
from lab.servers import ZONE, Bind, Proxy, cli
from lab.tkey import accepts

NUMBERS = itertools.count()


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind)


@pytest.fixture(scope="module")
def proxy(start_shared, bind):
    return start_shared(Proxy, bind)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "client.key"


@pytest.fixture
def first(tmp_path):
    (tmp_path / "first.key").write_text(CLIENT.statement)
    return tmp_path / "first.key"


def at(proxy):
    return "--server", f"127.0.0.1:{proxy.port}"


def updates(proxy, file=None, key=None):
    """Whether nsupdate can add a record with the key, which the zone then has."""
    name = f"n{next(NUMBERS)}.{ZONE}"
    result = nsupdate(proxy, f"update add {name} 60 A 192.0.2.1", key=key, args=["-k", file] if file else [])
    assert bool(proxy.upstream.records(name, "A")) == (result.returncode == 0), result.stdout
    return result.returncode == 0


def test_the_file_always_works_under_a_grant_whose_keys_are_short_and_not_renewable(start, bind, first, out):
    limits = 'max_lifetime = "3s"\nrenewable = false'
    proxy = start(Proxy, bind, f'[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["update", "tkey"]\n{limits}')
    agent = start(Agent, *at(proxy), "--key", first, "--out", out)
    agent.await_keys()
    oldest, deadline = key_in(out), time.monotonic() + 15
    while len(agent.delivered) < 5:
        assert updates(proxy, out) and time.monotonic() < deadline
    assert not updates(proxy, key=oldest)
    assert "WARN" not in agent.log and oldest.base64 not in agent.log and CLIENT.base64 not in agent.log
    agent.process.terminate()
    assert agent.process.wait(5) == 0 and updates(proxy, out)


def test_a_key_that_a_restart_has_lost_is_replaced_long_before_its_time(start, bind, first, out):
    proxy = start(Proxy, bind)
    agent = start(Agent, *at(proxy), "--key", first, "--out", out, "--interval", "500ms")
    agent.await_keys()
    time.sleep(1.5)
    assert len(agent.delivered) == 1 and proxy.metric("tkey_requests_total", mode="ping", result="noerror")
    lost = key_in(out)
    proxy.restart()
    agent.await_keys(2)
    assert f"rejects key {lost.name}" in agent.log
    assert updates(proxy, out) and not updates(proxy, key=lost)


def test_an_outage_is_announced_and_outlasted(start, bind, first, out):
    proxy = start(Proxy, bind)
    proxy.kill()
    agent = start(Agent, *at(proxy), "--key", first, "--out", out, "--lifetime", "3s")
    agent.await_log("cannot renew the key")
    assert not out.exists()
    proxy.start()
    agent.await_keys()
    proxy.kill()
    before = out.read_text()
    agent.await_log("has lapsed")
    assert re.search(r"WARN key \S+ is about to lapse(?s:.*)ERROR key \S+ has lapsed", agent.log)
    assert out.read_text() == before
    proxy.start()
    agent.await_renewal()
    assert updates(proxy, out) and agent.log.count("cannot renew") <= 5


def test_a_rotated_first_key_is_read_again(start, bind, first, out):
    proxy = start(Proxy, bind)
    agent = start(Agent, *at(proxy), "--key", first, "--out", out, "--interval", "500ms")
    agent.await_keys()
    rotated = Key(CLIENT.name, secret=b"r" * 32)
    first.write_text(rotated.statement)
    with proxy.reloading():
        (proxy.folder / "keys").write_text(rotated.statement)
    agent.await_keys(2)
    assert updates(proxy, out)


def test_the_command_runs_after_the_write_and_is_told_no_secret(proxy, first, out, tmp_path):
    command = f"cp {out} copy; env >seen; cat /proc/$$/cmdline /proc/$PPID/cmdline >>seen"
    result = cli("agent", *at(proxy), "--key", first, "--out", out, "--once", "--exec", command, cwd=tmp_path)
    assert result.returncode == 0 and updates(proxy, tmp_path / "copy"), result.stdout
    for key in CLIENT, key_in(out):
        assert key.base64 not in (tmp_path / "seen").read_text() + result.stdout
    result = cli("agent", *at(proxy), "--key", first, "--out", out, "--once", "--exec", "exit 3")
    assert result.returncode == 1 and "--exec failed with exit status: 3" in result.stdout


def test_a_command_that_hangs_is_killed_and_run_again_for_the_same_key(start, proxy, first, out):
    command = f"cat {out} >>seen; test -e child || {{ sleep 60 & echo $! >child; wait; }}"
    agent = start(Agent, *at(proxy), "--key", first, "--out", out, "--exec", command, "--exec-timeout", "1s")
    agent.await_keys()
    assert "--exec took over 1s" in agent.log
    assert (agent.folder / "seen").read_text() == out.read_text() * 2
    state = run("ps", "-o", "stat=", "-p", (agent.folder / "child").read_text().strip()).stdout
    assert state[:1] in ("", "Z")


def test_a_file_that_cannot_be_written_for_a_while_gets_its_key_afterwards(start, proxy, first, out):
    agent = start(Agent, *at(proxy), "--key", first, "--out", out, "--lifetime", "4s")
    agent.await_keys()
    out.write_text("options { recursion no;")
    agent.await_log(f"cannot write {out}: line 1")
    out.unlink()
    agent.await_renewal()
    assert updates(proxy, out)


KNOT = f"""key:
  - id: mine
    algorithm: hmac-sha1
    secret: {CLIENT.base64}
remote:
  - id: primary
    address: ::1
    key: mine
"""
NAMED = Key("mine").statement + 'zone "a" { type secondary; primaries { ::1 key mine; }; };\n'


@pytest.mark.parametrize(
    "text, check", [(KNOT, "knotc -c {} conf-check"), (NAMED, "named-checkconf {}")], ids=["knot", "named"]
)
def test_each_run_replaces_the_last_ones_key_in_a_servers_configuration(proxy, first, out, text, check):
    out.touch(0o600)
    out.write_text(text)
    for _ in range(3):
        result = cli("agent", *at(proxy), "--key", first, "--out", out, "--replaces", "mine", "--once")
        assert result.returncode == 0 and "WARN" not in result.stdout, result.stdout
        [name] = re.findall(r"has key (\S+),", result.stdout)
        assert out.read_text().count(name) == 3 and out.read_text().count("secret") == 1
        assert (result := run(*check.format(out).split())).returncode == 0, result.stdout


def test_a_ticket_or_a_keytab_gets_keys_of_the_principal(start, bind, out):
    kdc = start(Kdc)
    grant = f'[[grant]]\nidentity = "alice@{REALM}"\nallow = ["update", "tkey"]\nrenewable = false\n'
    proxy = start(Proxy, bind, kdc.settings + grant)
    flags = *at(proxy), "--kerberos", "--service", SERVICE, "--out", out
    result = cli("agent", *flags, "--once", env=kdc.login("alice"))
    assert result.returncode == 0 and updates(proxy, out), result.stdout
    [key] = [key for key in proxy.listing() if key["identity"] == f"alice@{REALM}"]
    assert key["name"] == key_in(out).name

    result = cli("agent", *flags, "--once", env=kdc.login("bob"))
    assert result.returncode == 1 and f"as bob@{REALM}: the server answers REFUSED" in result.stdout

    agent = start(Agent, *flags, "--keytab", kdc.add("alice"), "--lifetime", "2s")
    agent.await_keys(3)
    assert updates(proxy, out)


def to_secret(proxy, first, api):
    return *at(proxy), "--key", first, "--secret", "tsig", "--service-account-dir", api.account


def test_a_secret_keeps_its_other_entries_while_the_pods_token_is_rotated(start, proxy, first):
    api = start(KubernetesApi, {"tsig": {"other": "bWluZQ=="}}, verbs=["patch"])
    agent = start(Agent, *to_secret(proxy, first, api), "--lifetime", "3s", env=api.pod_env)
    agent.await_keys()
    before = api.key("tsig")
    (api.account / "token").write_text("the-second-token")
    agent.await_renewal()
    assert api.key("tsig") != before and updates(proxy, key=api.key("tsig"))
    assert api.secrets["tsig"]["other"] == "bWluZQ==" and "-token" not in agent.log


def test_a_secret_is_made_if_the_role_allows_it(start, proxy, first):
    api = start(KubernetesApi, verbs=["patch"])
    result = cli("agent", *to_secret(proxy, first, api), "--once", env=api.pod_env)
    assert result.returncode == 1
    assert "Secret team-a/tsig: the API answers 403 Forbidden: cannot create" in result.stdout
    api.verbs = ["patch", "create"]
    result = cli("agent", *to_secret(proxy, first, api), "--once", env=api.pod_env)
    assert result.returncode == 0 and updates(proxy, key=api.key("tsig")), result.stdout


@pytest.mark.parametrize(
    "flags, status, words",
    [
        ("SERVER --out out", 2, "--key <FILE>|--kerberos|--url"),
        ("SERVER --key first.key", 2, "--out <FILE>|--secret"),
        ("SERVER --key first.key --out out --name k", 2, "cannot be used with"),
        ("SERVER --key first.key --out ./first.key", 1, "would overwrite the credential"),
        ("SERVER --key missing --out out", 1, "missing"),
        ("SERVER --key first.key --out no/out", 1, "cannot write no/out"),
        ("SERVER --key first.key --out out --mode gss", 1, "give --kerberos"),
        ("SERVER --kerberos --out out", 1, "--service"),
        ("SERVER --key first.key --secret ../x", 2, "lower-case letters"),
        ("SERVER --key first.key --secret tsig", 1, "KUBERNETES_SERVICE_PORT is not a port"),
        ("--url http://localhost:1 --token-file missing --out out", 1, "missing: No such file"),
        ("--url http://dns.invalid --token-file missing --out out", 1, "give --allow-http"),
        ("--url http://dns.invalid --token-file missing --out out --allow-http", 1, "missing: No such file"),
        ("--url dns.invalid --token-file missing --out out", 2, "expected a URL"),
    ],
)
def test_a_fault_on_the_agents_own_host_ends_it_at_once(first, flags, status, words):
    flags = flags.replace("SERVER", f"--server 127.0.0.1:{free_port()}").split()
    env = {"KUBERNETES_SERVICE_HOST": "127.0.0.1", "KUBERNETES_SERVICE_PORT": ""}
    result = cli("agent", *flags, cwd=first.parent, env=env, timeout=10)
    assert result.returncode == status and words in result.stdout, result.stdout
    assert first.read_text() == CLIENT.statement and not (first.parent / "out").exists()


def test_a_failing_hook_does_not_keep_a_lost_key_in_the_file(start, tmp_path):
    proxy = start(Proxy, start(Bind))
    (first := tmp_path / "first").write_text(CLIENT.statement)
    flags = "--server", f"127.0.0.1:{proxy.port}", "--key", first, "--out", tmp_path / "out"
    start(Agent, *flags, "--interval", "500ms", "--exec", "false").await_log("--exec failed")
    proxy.restart()
    eventually(lambda: accepts(proxy, key_in(tmp_path / "out")), "a key that works")
    proxy.kill()
    start(Agent, *flags, "--timeout", "200ms").await_log("key may lapse")
