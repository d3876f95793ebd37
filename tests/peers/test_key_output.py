"""`--out` and `--format`: the files that the commands write, read by the real clients."""

import base64
import json
import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from lab.acme import Pebble
from lab.clients import nsupdate
from lab.keys import CLIENT, UPSTREAM, Key
from lab.netns import SERVER
from lab.process import program, run
from lab.recipes import GATE, NEW_KEY, deploy
from lab.servers import BINARY, ZONE, Bind, Proxy, cli
from lab.tkey import accepts

SETTINGS = f'state_dir = "state"\n[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["update", "tkey"]\n'
NOBODY = 65534


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}")


@pytest.fixture(scope="module")
def proxy(start_shared, bind):
    return start_shared(Proxy, bind, SETTINGS, resign=True)


def keys(proxy, *args):
    url = f"127.0.0.1:{proxy.http_port}"
    return cli("keys", *args, "--url", url, "--token-file", proxy.folder / "token")


def succeeds(result):
    assert result.returncode == 0, result.stdout
    return result.stdout


def key_in(text, name):
    [secret] = set(re.findall(r"[\w+/]{43}=", text))
    return Key(name, secret=base64.b64decode(secret))


def test_nsupdate_reads_a_key_that_is_added_and_then_rotated(proxy, bind, tmp_path):
    out = tmp_path / "host.key"
    assert succeeds(keys(proxy, "add", "host", "--allow", "update", "--out", out)) == ""
    old = key_in(out.read_text(), "host")
    succeeds(nsupdate(proxy, f"update add host.{ZONE} 60 TXT first", args=["-k", out]))
    reply = json.loads(succeeds(keys(proxy, "rotate", "host", "--overlap", "0s", "--out", out, "--json")))
    assert reply["name"] == "host" and "secret" not in reply
    succeeds(nsupdate(proxy, f"update add host.{ZONE} 60 TXT second", args=["-k", out]))
    assert len(bind.records(f"host.{ZONE}", "TXT")) == 2 and not accepts(proxy, old)
    assert out.stat().st_mode & 0o777 == 0o600 and os.listdir(tmp_path) == [out.name]


def test_a_command_that_fails_changes_neither_the_file_nor_the_keys(proxy, tmp_path):
    key, out = proxy.create("steady"), tmp_path / "steady.key"
    out.write_text(key.statement)
    (tmp_path / "notes").write_text("some notes\n")
    (tmp_path / "loop").symlink_to("loop")
    before = proxy.listing(), sorted(os.listdir(tmp_path))
    for args, words in [
        (["add", "steady", "--out", out], "409"),
        (["rotate", "absent", "--out", out], "404"),
        (["rotate", "steady", "--overlap", "soon", "--out", out], "overlap"),
        (["add", "new", "--algorithm", "hmac-sha1-80", "--format", "knot"], "no truncated algorithms"),
        (["add", "new", "--format", "kea", "--json"], "give --out too"),
        *(
            ([*command, *flags], words)
            for command in (["add", "new"], ["rotate", "steady", "--overlap", "0s"])
            for flags, words in [
                (["--out", out, "--format", "kea"], "it is in format bind, and not kea"),
                (["--out", tmp_path / "notes"], "other content"),
                (["--out", tmp_path / "no" / "folder"], "No such file"),
                (["--out", tmp_path], "not a regular file"),
                (["--out", tmp_path / "loop"], "cannot write"),
            ]
        ),
    ]:
        result = keys(proxy, *args)
        assert result.returncode == 1 and words in result.stdout, (args, result.stdout)
    assert (proxy.listing(), sorted(os.listdir(tmp_path))) == before
    assert out.read_text() == key.statement and accepts(proxy, key)


def test_a_secret_is_printed_if_its_file_fails_after_the_check(proxy, tmp_path):
    out, pipe = tmp_path / "late.key", tmp_path / "grants"
    os.mkfifo(pipe)
    with ThreadPoolExecutor() as pool:
        adding = pool.submit(keys, proxy, "add", "late", "--grants-file", pipe, "--out", out)
        # The command opens its grants once it has checked the file.
        pool.submit(spoil_and_feed, out, pipe).result(20)
    result = adding.result()
    assert result.returncode == 1 and "it is on standard output" in result.stdout, result.stdout
    assert accepts(proxy, key_in(result.stdout, "late"))


def spoil_and_feed(out, pipe):
    with pipe.open("w") as grants:
        out.mkdir()
        grants.write('[{"allow": ["update"]}]')


@pytest.mark.root
def test_a_file_keeps_its_owner_and_another_users_link_is_not_followed(tmp_path):
    out, link = tmp_path / "client.key", tmp_path / "link"
    for owner, mode in [(NOBODY, 0o600), (0, 0o640)]:
        out.write_text(CLIENT.statement)
        os.chown(out, owner, NOBODY)
        out.chmod(mode)
        succeeds(cli("keygen", CLIENT.name, "--out", out))
        assert (out.stat().st_uid, out.stat().st_gid, out.stat().st_mode & 0o777) == (owner, NOBODY, mode)
        assert CLIENT.base64 not in out.read_text()
    link.symlink_to(out)
    os.lchown(link, NOBODY, NOBODY)
    assert "who does not own" in cli("keygen", "other", "--out", link).stdout
    assert CLIENT.name in out.read_text()


@pytest.mark.root
def test_a_file_that_is_mounted_or_that_anyone_could_have_made_is_refused(tmp_path):
    out = tmp_path / "client.key"
    out.write_text(CLIENT.statement)
    script = 'mount --bind "$1" "$1" && "$0" keygen new --out "$1"'
    assert "mount its folder" in run("unshare", "--mount", "sh", "-c", script, BINARY, out).stdout
    tmp_path.chmod(0o1777)
    os.chown(out, NOBODY, NOBODY)
    assert "a folder that anyone can write" in cli("keygen", "new", "--out", out).stdout
    assert out.read_text() == CLIENT.statement


def check_named(file):
    return run(program("named-checkconf"), file)


def check_knot(file):
    return run(program("knotc"), "-c", file, "conf-check")


def check_kea(file):
    # AppArmor keeps the installed program out of temporary folders.
    kea = shutil.copy(program("kea-dhcp-ddns"), file.parent)
    return run(kea, "-t", file, env={"KEA_LOCKFILE_DIR": str(file.parent)})


KEA = """// The DDNS server.
{ "DhcpDdns": {
    %s
    "forward-ddns": { "ddns-domains": [
      { "name": "example.test.", "key-name": "new", "dns-servers": [{ "ip-address": "127.0.0.1" }] } ] }
} }
"""
KEA_KEY = f'{{ "name": "old", "algorithm": "HMAC-SHA1", "secret": "{CLIENT.base64}" }}'
KNOT_KEY = f"key:\n  - id: old\n    algorithm: hmac-sha1\n    secret: {CLIENT.base64}\n"
NAMED = 'zone "a" { type secondary; primaries { ::1 key new; }; }; # mine\n'


@pytest.mark.parametrize(
    ("check", "text", "algorithm"),
    [
        (check_named, CLIENT.statement + NAMED, "hmac-sha256-128"),
        (check_knot, "# mine\nacl:\n  - id: a\n    key: new\n    action: update\n" + KNOT_KEY, "hmac-md5"),
        (check_kea, KEA % "", "hmac-md5"),
        (check_kea, KEA % '"tsig-keys": [],', "hmac-sha224"),
        (check_kea, KEA % f'"tsig-keys": [ /* mine */ {KEA_KEY} ],', "hmac-sha256-128"),
    ],
    ids=["named", "knot", "kea without a list", "kea without keys", "kea"],
)
def test_a_server_accepts_its_configuration_with_the_key_added_and_replaced(tmp_path, check, text, algorithm):
    file = tmp_path / "server.conf"
    file.write_text(text)
    for flags in [], ["--algorithm", algorithm]:
        before = file.read_text()
        succeeds(cli("keygen", "new", "--out", file, *flags))
        succeeds(check(file))
        after = file.read_text()
        assert after != before and set(re.findall(r"[\w+/=]+", text)) <= set(re.findall(r"[\w+/=]+", after))


def test_kea_includes_a_new_file(tmp_path):
    succeeds(cli("keygen", "new", "--format", "kea", "--out", tmp_path / "keys.json"))
    (tmp_path / "kea.conf").write_text(KEA % f'<?include "{tmp_path}/keys.json"?>,')
    succeeds(check_kea(tmp_path / "kea.conf"))


def test_a_negotiated_key_keeps_the_format_of_its_file(proxy, bind, tmp_path):
    out = tmp_path / "knsupdate.key"
    out.write_text(CLIENT.line + "\n")
    succeeds(cli("tkey", "negotiate", "--server", f"127.0.0.1:{proxy.port}", "--key", out, "--out", out))
    assert CLIENT.base64 not in out.read_text()
    succeeds(nsupdate(proxy, f"update add knot.{ZONE} 60 TXT hi", tool="knsupdate", args=["-k", out]))
    assert bind.records(f"knot.{ZONE}", "TXT")


CERTBOT = """certbot certonly --dns-rfc2136 --dns-rfc2136-credentials client --server $URL -d $NAME -n \
    --agree-tos --register-unsafely-without-email --config-dir . --work-dir . --logs-dir . \
    --dns-rfc2136-propagation-seconds 0"""
LEGO = f"""set -a; . ./client; lego --email a@{ZONE} --dns rfc2136 -d $NAME --server $URL --accept-tos \
    --dns.resolvers {SERVER}:53 --dns.disable-cp run"""


@pytest.mark.root
@pytest.mark.parametrize(
    ("mode", "text", "command"),
    [
        (NEW_KEY, f"dns_rfc2136_server = {SERVER}\n", CERTBOT),
        (GATE, f"RFC2136_NAMESERVER={SERVER}\nRFC2136_POLLING_INTERVAL=1\n", LEGO),
    ],
    ids=["certbot", "lego"],
)
def test_an_acme_client_gets_a_certificate_with_its_own_file(site, start, tmp_path, mode, text, command):
    bind, proxy = deploy(start, mode, 'state_dir = "state"\n', local=True)
    pebble, out = start(Pebble, bind), tmp_path / "client"
    out.write_text(text)
    succeeds(keys(proxy, "add", "acme", "--allow", "update", "--types", "TXT", "--out", out))
    succeeds(keys(proxy, "rotate", "acme", "--overlap", "0s", "--out", out))
    env = dict.fromkeys(["REQUESTS_CA_BUNDLE", "LEGO_CA_CERTIFICATES"], str(pebble.certificate))
    env |= {"HOME": str(tmp_path), "URL": pebble.url, "NAME": f"www.{ZONE}"}
    succeeds(run("bash", "-ec", command, cwd=tmp_path, env=env))
    assert pebble.issued == 1 and out.read_text().startswith(text)
