"""The agent and the signing sidecar, with keys that a workload's token buys at a real proxy."""

import itertools
import shlex
import time

import pytest
from lab.agent import Agent, KubernetesApi, key_in
from lab.clients import addition, ask, dig, nsupdate
from lab.egress import Egress
from lab.issuer import Issuer
from lab.keys import Key
from lab.process import eventually, run
from lab.recipes import Recipe
from lab.servers import ZONE, Bind, Proxy, cli
from lab.tls import Authority

SUBJECT = "system:serviceaccount:team-a:dns"
GRANT = """
[[grant]]
issuer = "cluster"
identity = "system:serviceaccount:team-a:*"
allow = ["update", "transfer"]
renewable = false
"""
LOCAL = Key("local")
NUMBERS = itertools.count()


class Workload:
    """A token in a file, and a proxy that takes it."""

    def __init__(self, start, folder, settings=""):
        self.issuer, self.file = Issuer(), folder / "token"
        self.bind = start(Bind)
        self.proxy = start(Proxy, self.bind, settings + self.issuer.settings(folder) + GRANT, ready=False)
        self.url = f"http://127.0.0.1:{self.proxy.http_port}"
        self.server = f"127.0.0.1:{self.proxy.port}"
        self.flags = "--url", self.url, "--token-file", self.file
        self.tokens = []
        self.renew_token()

    def renew_token(self, subject=SUBJECT, **claims):
        self.tokens.append(self.issuer.token(subject, **claims))
        (new := self.file.with_suffix(".new")).write_text(self.tokens[-1] + "\n")
        new.replace(self.file)

    def updates(self, key, server=None):
        """Whether nsupdate can add a record with the key, which the zone then has."""
        name = f"n{next(NUMBERS)}.{ZONE}"
        result = nsupdate(server or self.proxy, f"update add {name} 60 A 192.0.2.1", key=key, args=["-v"])
        assert bool(self.bind.records(name, "A")) == (result.returncode == 0), result.stdout
        return result.returncode == 0

    def is_hidden_from(self, log):
        return not any(token.split(".")[2] in log for token in self.tokens)

    def sidecar(self, start, more=""):
        entry = f'server = "{self.server}"\nlocal_key = "local"\ntoken_file = "{self.file}"\n'
        return start(Egress, f'{entry}exchange_url = "{self.url}"\n{more}', keys=[LOCAL])


@pytest.fixture
def workload(start, tmp_path):
    return Workload(start, tmp_path)


@pytest.fixture
def https_workload(start, tmp_path):
    cert, key = Authority(tmp_path).issue("localhost")
    workload = Workload(start, tmp_path, f'http.tls_cert_file = "{cert}"\nhttp.tls_key_file = "{key}"\n')
    workload.url = f"https://localhost:{workload.proxy.http_port}"
    return workload


def test_a_ci_job_goes_as_the_guide_shows_and_only_to_a_trusted_server(https_workload, tmp_path):
    workload = https_workload
    script = Recipe("A CI job", page="short-lived-keys.md").example("sh")
    agent, update = map(shlex.split, script.replace(f"https://ns1.{ZONE}:9530", workload.url).splitlines())
    result = cli(*agent[1:], cwd=tmp_path)
    assert result.returncode == 1 and "certificate" in result.stdout and not (tmp_path / "job.key").exists()

    result = cli(*agent[1:], "--ca-file", "ca.crt", cwd=tmp_path)
    assert result.returncode == 0 and workload.is_hidden_from(result.stdout), result.stdout
    changes = f"server 127.0.0.1 {workload.proxy.port}\nzone {ZONE}\nupdate add ci.{ZONE} 60 TXT hi\nsend\n"
    (tmp_path / "changes.txt").write_text(changes)
    assert run(*update, cwd=tmp_path).returncode == 0 and workload.bind.records(f"ci.{ZONE}", "TXT")


@pytest.mark.parametrize(
    "claims, words",
    [
        ({"subject": "system:serviceaccount:team-b:dns"}, "403 Forbidden: no_grant"),
        ({"aud": "x"}, "audience"),
    ],
)
def test_a_refusal_is_passed_on_with_its_cause(workload, tmp_path, claims, words):
    workload.renew_token(**claims)
    result = cli("agent", *workload.flags, "--once", "--out", tmp_path / "out")
    assert result.returncode == 1 and words in result.stdout, result.stdout
    assert workload.is_hidden_from(result.stdout) and not (tmp_path / "out").exists()


def test_a_job_can_pipe_its_token_in(workload, tmp_path):
    flags = "--url", workload.url, "--token-file", "/dev/stdin", "--once", "--out", tmp_path / "out"
    result = cli("agent", *flags, stdin=workload.tokens[-1])
    assert result.returncode == 0 and workload.updates(key_in(tmp_path / "out")), result.stdout


def test_the_agent_outlives_each_of_its_tokens(start, workload, tmp_path):
    workload.renew_token(lifetime=4)
    agent = start(Agent, *workload.flags, "--out", out := tmp_path / "out", "--exec", "env >seen")
    agent.await_keys()
    oldest = key_in(out)
    for _ in range(4):
        workload.renew_token(lifetime=4)
        agent.await_renewal()
        assert workload.updates(key_in(out))
    assert not workload.updates(oldest)
    assert workload.is_hidden_from(agent.log + (agent.folder / "seen").read_text())


def test_a_secret_keeps_one_key_name_through_renewals_and_a_restart_of_the_proxy(start, workload):
    api = start(KubernetesApi)
    flags = *workload.flags, "--server", workload.server, "--name", "team-a", "--lifetime", "6s"
    agent = start(Agent, *flags, "--secret=tsig", "--service-account-dir", api.account, env=api.pod_env)
    agent.await_keys()
    old = api.key("tsig")
    agent.await_keys(2)
    assert api.key("tsig") != old and workload.updates(old) and workload.updates(api.key("tsig"))
    workload.proxy.restart()
    agent.await_log("rejects key team-a")
    agent.await_keys(3)
    assert workload.updates(api.key("tsig")) and set(agent.delivered) == {"team-a"}


def test_a_client_of_the_sidecar_keeps_its_one_key_while_the_real_ones_come_and_go(start, workload):
    sidecar = workload.sidecar(start, 'lifetime = "2s"')
    deadline = time.monotonic() + 15
    while sidecar.metric("egress_renewals_total", result="success") < 4:
        workload.renew_token(lifetime=3)
        assert workload.updates(LOCAL, sidecar.door) and time.monotonic() < deadline
        assert "192.0.2.1" in dig(sidecar.door, ZONE, "AXFR", key=LOCAL)
    assert not workload.proxy.metric("failures_total") and not sidecar.metric("reloads_total")
    eventually(lambda: len([key for key in workload.proxy.listing() if SUBJECT in key["identity"]]) == 1, "")
    assert not workload.updates(LOCAL) and workload.is_hidden_from(sidecar.log)


def test_the_sidecar_outlasts_a_restart_of_the_proxy(start, https_workload, tmp_path):
    sidecar = https_workload.sidecar(start, f'exchange_ca_file = "{tmp_path}/ca.crt"')
    assert https_workload.updates(LOCAL, sidecar.door)
    https_workload.proxy.restart()
    assert https_workload.updates(LOCAL, sidecar.door)
    assert "accepts key" in cli("doctor", "--config", sidecar.config, "--zone", ZONE).stdout


def test_the_sidecar_says_why_it_has_no_key(start, workload):
    workload.renew_token("system:serviceaccount:team-b:dns")
    sidecar = workload.sidecar(start)
    assert ask(sidecar.door, addition(f"no.{ZONE}."), LOCAL).rcode() == 2
    sidecar.explains("egress_no_key", "no_grant")
    workload.file.unlink()
    assert ask(sidecar.door, addition(f"no.{ZONE}."), LOCAL).rcode() == 2
    sidecar.explains("egress_no_key", str(workload.file))
    workload.renew_token()
    assert workload.updates(LOCAL, sidecar.door)


@pytest.mark.parametrize(
    "settings, words",
    [
        ('exchange_url = "http://dns.invalid"\ntoken_file = "t"', "set allow_http"),
        ('exchange_url = "http://dns.invalid"\ntoken_file = "t"\nallow_http = true', None),
        ('exchange_url = "https://dns.invalid"', "token_file"),
        ('exchange_url = "https://dns.invalid"\ntoken_file = "t"\nnegotiate = "ecdh"', "either negotiate or"),
        (
            'exchange_url = "https://dns.invalid"\ntoken_file = "t"\nexchange_ca_file = "c.toml"',
            "certificate",
        ),
        ('exchange_url = "https://dns.invalid"\ntoken_file = "t"\nlocal_key = "k"', "no key of this name"),
    ],
)
def test_check_judges_an_entry_without_asking_anyone(tmp_path, settings, words):
    (tmp_path / "c.toml").write_text(f'[[egress]]\nlisten = "127.0.0.1:5401"\nserver = "::1"\n{settings}\n')
    result = cli("check", "--config", tmp_path / "c.toml")
    assert result.returncode == (1 if words else 0) and (words or "keys from") in result.stdout, result.stdout
