"""Key files that their own programs accept, with the key used through the proxy."""

import json

import pytest
from lab.clients import nsupdate
from lab.keys import Key
from lab.process import run
from lab.servers import ZONE, Bind, Proxy, cli

KEY = Key("ddns.example.test", "hmac-sha256")
KEA_KEY = json.dumps({"name": f"{KEY.name}.", "algorithm": "HMAC-SHA256", "secret": KEY.base64})
STEM = f"K{KEY.name}.+163+01234"
PAIR = {
    f"{STEM}.key": f"{KEY.name}. IN KEY 512 3 163 {KEY.base64}\n",
    f"{STEM}.private": "Private-key-format: v1.3\nAlgorithm: 163 (HMAC_SHA256)\n"
    f"Key: {KEY.base64}\nBits: AAA=\n",
}

# Each file, and the command with which its own program checks it.
FILES = {
    "nsd.conf": (
        f'server:\n\tip-address: ::1\nkey:\n\tname: "{KEY.name}"\n\tsecret: "{KEY.base64}"\n'
        f'zone:\n\tname: "{ZONE}"\n\tzonefile: zone\n\tprovide-xfr: ::1 {KEY.name}\n',
        ["nsd-checkconf"],
    ),
    "kea-dhcp-ddns.conf": (
        f'// Kea\n{{ "DhcpDdns": {{ /* keys */ "tsig-keys": [ {KEA_KEY} ], # none yet\n'
        '"forward-ddns": {} } }',
        ["kea-dhcp-ddns", "-t"],
    ),
    "dhcpd.conf": (
        "ddns-update-style standard;\nsubnet 192.0.2.0 netmask 255.255.255.0 { range 192.0.2.5 192.0.2.9; }\n"
        f"key {KEY.name} {{ algorithm hmac-sha256; secret {KEY.base64}; }}\n"
        f'key control {{ algorithm hmac-md5; secret "{Key("control").base64}"; }};\nomapi-key control;\n'
        f"zone {ZONE}. {{ primary 127.0.0.1; key {KEY.name}; }}\n",
        ["dhcpd", "-t", "-cf"],
    ),
    "named.conf": ("server ::/0 { bogus yes; };\n" + KEY.statement, ["named-checkconf"]),
}


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind, keys=[KEY], acl=f"localhost; key {KEY.name}")


def updates_with(start, bind, path, label, **client):
    proxy = start(Proxy, bind, f'keys.files = ["{path}"]', keys=[KEY])
    result = nsupdate(proxy, f"update add {label}.{ZONE} 60 TXT x", **client)
    assert result.returncode == 0 and bind.records(f"{label}.{ZONE}", "TXT"), result.stdout
    assert proxy.metric("identity_requests_total", identity=KEY.name) == 1
    return proxy


@pytest.mark.parametrize("name", FILES)
def test_a_whole_configuration(start, bind, tmp_path, name):
    text, checker = FILES[name]
    (tmp_path / name).write_text(text)
    checked = run(*checker, tmp_path / name, env={"KEA_LOCKFILE_DIR": str(tmp_path)})
    assert checked.returncode == 0, checked.stdout
    updates_with(start, bind, tmp_path / name, name, key=KEY)


@pytest.mark.parametrize("name", [*PAIR, "."])
def test_the_pair_of_an_hmac_key(start, bind, tmp_path, name):
    for file, text in PAIR.items():
        (tmp_path / file).write_text(text)
    private = tmp_path / f"{STEM}.private"
    proxy = updates_with(start, bind, tmp_path / name, f"pair{len(name)}", args=["-k", private])
    assert cli("tkey", "ping", "--server", f"127.0.0.1:{proxy.port}", "--key", private).returncode == 0


def test_a_secret_in_a_file_of_its_own_is_reloaded(start, bind, tmp_path):
    (tmp_path / "nsd.conf").write_text(f'key:\n\tname: {KEY.name}\n\tinclude: "{tmp_path}/secret"\n')
    (tmp_path / "secret").write_text(f'secret: "{KEY.base64}"\n')
    assert run("nsd-checkconf", tmp_path / "nsd.conf").returncode == 0
    proxy = updates_with(start, bind, tmp_path / "nsd.conf", "included", key=KEY)
    with proxy.reloading():
        (tmp_path / "secret").write_text(f'secret: "{Key("another").base64}"\n')
    assert "BADSIG" in nsupdate(proxy, key=KEY).stdout
