"""The commands beside the installed units, which are in a private /run. tests/package.sh has systemd."""

import grp
import os
import pwd
import re
import shutil

import pytest
from lab.chart import ROOT
from lab.clients import nsupdate
from lab.in_place import Interceptor, Named, simple
from lab.keys import CLIENT, UPSTREAM, Key
from lab.netns import SERVER
from lab.process import Server, open_folder, run
from lab.redis import Redis
from lab.servers import BINARY, TOKEN, ZONE, Bind, Proxy, cli
from lab.sig0 import Pair

GATE, IN_PLACE = "tsig-proxy.service", "tsig-proxy-in-place.service"
NOBODY = pwd.getpwnam("nobody")
OWN_GROUP, BIND_GROUP = grp.getgrgid(NOBODY.pw_gid).gr_name, "bind"


class Host:
    """The files of the package and of BIND, in one folder."""

    def __init__(self, folder):
        self.folder, self.units = folder, folder / "run/systemd/system"
        self.config, self.conf = folder / "tsig-proxy.toml", folder / "named.conf"
        (self.units / "multi-user.target.wants").mkdir(parents=True)
        for unit in GATE, IN_PLACE:
            text = (ROOT / "deploy" / unit).read_text()
            text = re.sub(r"# For more settings, add (.*)\.", r"Environment=\1", text)
            (self.units / unit).write_text(re.sub("/etc/bind|/etc/tsig-proxy|/var/lib", str(folder), text))
            self.override(unit, "User=nobody\nPrivateTmp=no")
        shutil.copy(ROOT / "deploy/debian/tsig-proxy.toml", folder)
        (folder / "keys").mkdir()
        (folder / "default-admin.token").write_text(TOKEN)
        self.conf.write_text(simple(keys=[CLIENT, UPSTREAM])["named.conf"].replace("@FOLDER@", str(folder)))

    def override(self, unit, lines):
        (self.units / f"{unit}.d").mkdir(exist_ok=True)
        with open(self.units / f"{unit}.d/override.conf", "a") as file:
            file.write(f"[Service]\n{lines}\n")

    def enable(self, unit):
        (self.units / "multi-user.target.wants" / unit).symlink_to(f"../{unit}")

    def add(self, settings):
        self.config.write_text(self.config.read_text() + settings)

    def cli(self, *args):
        script = 'mount --bind "$0" /run && exec "$@"'
        return run("unshare", "--mount", "sh", "-c", script, self.folder / "run", BINARY, *args)


@pytest.fixture
def host():
    with open_folder() as folder:
        yield Host(folder)


@pytest.mark.root
def test_the_commands_judge_the_mode_of_the_unit(host):
    def is_in_place(*flags):
        result = host.cli("check", *flags)
        assert "warning" not in result.stdout and result.returncode == 0, result.stdout
        return "the server decides" in result.stdout

    assert is_in_place() and not is_in_place("--config", host.config)
    host.enable(IN_PLACE)
    assert is_in_place() and is_in_place("--config", host.config)
    assert not is_in_place("--upstream", "127.0.0.1:5353")
    assert not is_in_place("--config", shutil.copy(host.config, host.folder / "other.toml"))
    host.add('[[grant]]\nunsigned = true\nfrom = ["10.0.0.1"]\nallow = ["update"]\n')
    explained = host.cli("explain", "-i", CLIENT.name, "update", f"www.{ZONE}", "A")
    assert explained.returncode == 0 and "the server has the last word" in explained.stdout

    host.override(IN_PLACE, 'Environment="TSIG_PROXY_UPSTREAM__FAIL_CLOSED=true" "MORE=--upstream-key none"')
    assert "keeps the server's ports closed" in host.cli("check").stdout
    host.override(IN_PLACE, "ExecStart=\nExecStart=/usr/bin/tsig-proxy run \\\n  $MORE")
    assert "--upstream-key: upstream.key: no key of this name" in host.cli("check").stdout

    (host.folder / "run/systemd/units").mkdir()
    (host.folder / f"run/systemd/units/invocation:{GATE}").symlink_to("0123")
    assert not is_in_place()


@pytest.mark.root
@pytest.mark.parametrize(
    "path, group, mode, words, check_status",
    [
        ("keys/a.key", OWN_GROUP, 0o600, "mode 0600; run `chmod g+r", 1),
        ("keys/a.key", "root", 0o640, f"mode 0640; run `chgrp {OWN_GROUP}", 1),
        ("keys", "root", 0o700, "mode 0700; run `chgrp", 1),
        ("default-admin.token", "root", 0o600, "mode 0600; run `chgrp", 1),
        ("tsig-proxy.toml", "root", 0o600, "mode 0600; run `chgrp", 1),
        ("bind/rndc.key", BIND_GROUP, 0o600, "group bind and mode 0600; run `chmod g+r", 0),
        ("bind", BIND_GROUP, 0o700, "mode 0700; run `chmod g+rx", 0),
    ],
)
def test_a_file_that_the_service_cannot_read_is_named_with_a_cure_that_works(
    site, start, host, path, group, mode, words, check_status
):
    start(Named, simple())
    host.enable(IN_PLACE)
    (host.folder / "keys/a.key").write_text(Key("a").statement)
    (host.folder / "bind").mkdir()
    (host.folder / "bind/rndc.key").write_text(Key("rndc-key").statement)
    (host.folder / "link").symlink_to("bind/rndc.key")
    host.conf.write_text(host.conf.read_text() + 'include "link";')
    shutil.chown(host.folder / path, "root", group)
    os.chmod(host.folder / path, mode)
    checked, doctor = host.cli("check"), host.cli("doctor")
    assert (checked.returncode, doctor.returncode) == (check_status, 1), checked.stdout + doctor.stdout
    for output in checked.stdout, doctor.stdout:
        assert "denied to user nobody" in output and "owner root" in output and words in output, output
        assert "may read the files" not in output
    if not check_status:
        assert words in host.cli("doctor", "--named-conf", host.conf, "--intercept").stdout
    assert run("sh", "-c", checked.stdout.split("`")[1]).returncode == 0
    doctor = host.cli("doctor")
    assert doctor.returncode == 0 and "user nobody may read the files" in doctor.stdout, doctor.stdout


@pytest.mark.root
@pytest.mark.parametrize(
    "line, words",
    [
        ("PrivateTmp=yes", "PrivateTmp hides it"),
        ("SupplementaryGroups=absent", "absent, which does not exist"),
    ],
)
def test_check_fails_a_unit_that_could_not_start(host, line, words):
    host.enable(GATE)
    host.override(GATE, line)
    result = host.cli("check")
    assert result.returncode == 1 and words in result.stdout, result.stdout


@pytest.mark.root
def test_the_commands_reach_the_running_service(site, start, host):
    named = start(Named, simple(keys=[CLIENT, UPSTREAM]))
    proxy = start(Interceptor, named, 'state_dir = "state"')
    host.enable(IN_PLACE)
    host.override(IN_PLACE, f"Environment=TSIG_PROXY_HTTP__LISTEN=127.0.0.1:{proxy.http_port}")
    assert CLIENT.name in host.cli("keys", "list").stdout
    assert "there is no token" in host.cli("keys", "list", "--url", f"127.0.0.1:{proxy.http_port}").stdout

    added = host.cli("keys", "add", "vendor", "--allow", "update")
    assert added.returncode == 0 and "warning: the server does not know this client" in added.stdout
    assert "warning: the key has no grant" in host.cli("keys", "add", "idle").stdout
    explained = host.cli("explain", "-i", "vendor", "update", f"www.{ZONE}", "A")
    assert explained.returncode == 1 and "cause: no_upstream_key" in explained.stdout
    assert "cause: unknown_key" in host.cli("explain", "-i", "vendr", "query", ZONE).stdout

    host.add('[[grant]]\nidentity = "vendr"\nallow = []\n[[grant]]\nidentity = "idle"\nallow = ["update"]\n')
    warnings = re.findall(r"warning: .*?: (.*)", host.cli("check").stdout)
    assert warnings[0] == "grant.identity: vendr matches no key or signer; did you mean vendor?"
    assert warnings[1].startswith("grant for idle: the server does not know") and len(warnings) == 2

    with proxy.reloading():
        proxy.configure(f'state_dir = "state"\nupstream.key = "{UPSTREAM.name}"')
    added = host.cli("keys", "add", "good", "--allow", "update")
    (host.folder / "good.key").write_text(added.stdout)
    with site.clients():
        command, args = f"update add www.{ZONE} 60 A 192.0.2.1", ["-k", host.folder / "good.key"]
        assert nsupdate(Server(None, 53), command, args=args, host=SERVER).returncode == 0
    assert "warning" not in added.stdout and named.records(f"www.{ZONE}", "A")


@pytest.mark.parametrize(
    "identity, settings, flags, words",
    [
        ("vendr", "", [], "vendr matches no key or signer; did you mean vendor?"),
        ("vendr", 'state_dir = "s"', [], "unless the store has an API key"),
        ("vendr", "", ["--intercept"], "vendr matches no key"),
        ("team-*", "", [], "team-* matches no key"),
        ("team-*", 'state_dir = "s"', [], None),
        ("host/*@REALM", "", ["--intercept"], "only with tkey.keytab"),
        ("vendor", "", [], None),
        ("vendor", "", ["--intercept"], "there is no key to send its requests under"),
        ("signer.test", "", ["--intercept"], "there is no key to send its requests under"),
        ("*", "", ["--intercept"], "there is no key to send its requests under"),
        ("vendor", f'upstream.key = "{CLIENT.name}"', ["--intercept"], None),
        (CLIENT.name, "", ["--intercept"], None),
    ],
)
def test_check_warns_of_a_grant_that_can_never_work(tmp_path, identity, settings, flags, words):
    (tmp_path / "named.conf").write_text(f"{CLIENT.statement} options {{ recursion no; }};")
    (tmp_path / "vendor.key").write_text(Key("vendor").statement)
    files = (
        f'keys.files = ["vendor.key"]\nkeys.public_files = ["{Pair(tmp_path, "signer.test").public_file}"]'
    )
    (tmp_path / "c.toml").write_text(
        f'{settings}\n{files}\n[[grant]]\nidentity = "{identity}"\nallow = ["update"]'
    )
    result = cli("check", "--config", tmp_path / "c.toml", "--named-conf", tmp_path / "named.conf", *flags)
    warnings = re.findall(r"warning: .*c.toml:4: (.*)", result.stdout)
    assert result.returncode == 0 and len(warnings) == bool(words), result.stdout
    assert not words or words in warnings[0]


def test_the_log_warns_of_a_grant_that_names_none_of_the_stored_keys(start):
    proxy = start(Proxy, start(Bind), settings := 'state_dir = "state"\n')
    proxy.create("vendor")
    with proxy.reloading():
        proxy.configure(
            settings + "".join(f'[[grant]]\nidentity = "{it}"\nallow = []\n' for it in ("vendor", "vendr"))
        )
    (warning,) = proxy.events(level="WARN")
    assert warning["message"].endswith("vendr matches no key or signer; did you mean vendor?")


def test_doctor_fails_a_redis_in_cluster_mode(start):
    redis = start(Redis, "cluster-enabled yes")
    redis("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    proxy = start(Proxy, start(Bind), redis.settings)
    result = cli("doctor", "--config", proxy.config)
    assert result.returncode == 1 and "fail  Redis is in cluster mode" in result.stdout, result.stdout
    proxy.await_log("Redis is in cluster mode")
