"""A part of named.conf that the proxy cannot read holds up nothing else."""

import os
import shutil
import signal

import pytest
from lab.clients import nsupdate
from lab.in_place import Interceptor, Named, sender, simple, who_answers
from lab.keys import CLIENT, UPSTREAM, Key
from lab.netns import SERVER
from lab.process import Server, eventually, program, run
from lab.servers import BINARY, ZONE, Bind, Proxy, cli
from lab.tkey import Ecdh, accepts

HIDDEN = Key("hidden")
BIND_USER = 4053
# Without these capabilities, root is held to a file's mode like any user.
UNPRIVILEGED = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"]


def barring(key):
    return f'[[grant]]\nidentity = "{key.name}"\nallow = []\n'


def close(path):
    os.chown(path, BIND_USER, BIND_USER)
    path.chmod(0o700 if path.is_dir() else 0o600)


def lands(site, named, label, key):
    with site.clients():
        command = f"update add {label}.{ZONE} 60 A 192.0.2.1"
        result = nsupdate(Server(None, 53), command, key=key, host=SERVER)
    assert (result.returncode == 0) == bool(named.records(f"{label}.{ZONE}", "A")), result.stdout
    return result.returncode == 0


@pytest.fixture
def named(site, start):
    zone = f"allow-update {{ key {CLIENT.name}; others; }};"
    files = simple(zone=zone, statements='include "part/hidden.conf";')
    part = f"{HIDDEN.statement} acl others {{ key {HIDDEN.name}; }};"
    return start(Named, files | {"part/hidden.conf": part})


@pytest.mark.root
@pytest.mark.parametrize("fault", ["closed file", "closed folder", "missing", "broken"])
def test_grants_apply_at_a_reload_and_after_a_restart(site, start, named, fault):
    proxy = start(Interceptor, named, wrapper=[program(UNPRIVILEGED[0]), *UNPRIVILEGED[1:]])
    child = Ecdh().run(None, HIDDEN, send=sender(site))
    part = named.folder / "part/hidden.conf"
    {
        "closed file": lambda: close(part),
        "closed folder": lambda: close(part.parent),
        "missing": part.unlink,
        "broken": lambda: part.write_text("key {"),
    }[fault]()
    proxy.configure(barring(CLIENT))
    eventually(lambda: proxy.events(message="reloaded", grants=1), "the reload")
    assert not lands(site, named, "a", CLIENT) and lands(site, named, "b", child)
    eventually(lambda: not proxy.metric("last_reload_successful"), "the fault to show")

    proxy.restart()
    assert not lands(site, named, "c", CLIENT) and lands(site, named, "d", HIDDEN)
    assert who_answers(site, HIDDEN) == "server"
    assert proxy.metric("named_conf_unread_parts") == 1 and not proxy.check("settings")["ok"]
    (line,) = proxy.events(level="ERROR")
    assert "hidden.conf" in line["message"] and ("mode 0" in line["message"]) == ("closed" in fault)
    with proxy.reloading():
        proxy.configure(barring(HIDDEN))
    assert lands(site, named, "e", CLIENT) and not lands(site, named, "f", HIDDEN)

    checked = run(*UNPRIVILEGED, BINARY, "check", *proxy.flags)
    assert checked.returncode == (0 if "closed" in fault else 1) and "hidden.conf" in checked.stdout
    assert run(*UNPRIVILEGED, BINARY, "doctor", *proxy.flags).returncode == 1

    shutil.rmtree(part.parent)
    part.parent.mkdir()
    part.write_text(HIDDEN.statement)
    eventually(lambda: proxy.check("settings")["ok"], "the cure")
    assert who_answers(site, HIDDEN) == "proxy"


@pytest.mark.root
def test_the_proxy_starts_and_narrows_without_any_of_named_conf(site, start, named):
    close(named.conf)
    wrapper = [program(UNPRIVILEGED[0]), *UNPRIVILEGED[1:]]
    proxy = start(Interceptor, named, f'upstream.key = "{HIDDEN.name}"\n' + barring(CLIENT), wrapper=wrapper)
    assert not lands(site, named, "a", CLIENT) and lands(site, named, "b", HIDDEN)
    assert "every request that needs it fails" in proxy.log


@pytest.mark.parametrize("setting", ["upstream.key", "upstream_key"])
def test_a_gate_sends_nothing_without_an_upstream_key_that_it_could_not_read(start, setting):
    bind = start(Bind, keys=[UPSTREAM])
    key = f'{setting} = "{UPSTREAM.name}"\n'
    grant = f'[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["update"]\n'
    settings = 'upstream.named_conf = "named.conf"\n' + (key + grant if "." in setting else grant + key)
    proxy = start(Proxy, bind, settings, files={"named.conf": 'include "upstream.key";'})
    command = f"update add www.{ZONE} 60 A 192.0.2.1"
    assert "SERVFAIL" in nsupdate(proxy, command, key=CLIENT).stdout and not bind.records(f"www.{ZONE}", "A")
    proxy.explains("upstream_key_gone")
    with proxy.reloading():
        (proxy.folder / "upstream.key").write_text(UPSTREAM.statement)
    assert nsupdate(proxy, command, key=CLIENT).returncode == 0 and bind.records(f"www.{ZONE}", "A")


def test_a_gate_without_grants_gives_nothing_to_a_key_that_may_be_rndcs(start):
    files = {"named.conf": f'{HIDDEN.statement} include "controls.conf";'}
    proxy = start(Proxy, start(Bind), 'upstream.named_conf = "named.conf"', files=files)
    assert not accepts(proxy, HIDDEN) and "key hidden gets no rights here" in proxy.log


def test_a_path_that_leads_nowhere_is_an_error_in_the_settings(tmp_path):
    result = cli("run", "--named-conf", tmp_path / "nmaed.conf")
    assert result.returncode == 1 and "nmaed.conf: No such file" in result.stdout


@pytest.mark.root
@pytest.mark.parametrize("is_only_setting", [False, True])
def test_taking_out_the_last_grant_is_a_rollback_in_place(site, start, named, is_only_setting):
    proxy = start(Interceptor, named, barring(CLIENT))
    if is_only_setting:
        given = {name: value for name, value in proxy.defaults.items() if value and "token" not in name}
        proxy.env = {"TSIG_PROXY_" + it.upper().replace(".", "__"): str(given[it]) for it in given}
        proxy.defaults = {}
        proxy.configure(barring(CLIENT))
        proxy.restart()
    assert not lands(site, named, "a", CLIENT)
    with proxy.reloading():
        proxy.configure("")
        proxy.process.send_signal(signal.SIGHUP)
    assert lands(site, named, "b", CLIENT) and (proxy.config.read_text() == "") == is_only_setting
