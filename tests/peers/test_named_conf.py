"""The reader of named.conf, held against named-checkconf."""

import os
import random
import re

import pytest
from lab.configurations import KINDS, generated
from lab.in_place import simple, write_files
from lab.keys import CLIENT, Key
from lab.process import run
from lab.servers import Bind, Proxy, cli
from lab.tkey import accepts
from lab.versions import BIND_VERSIONS, bind_program

UNUSUAL = {
    "named.conf": """
        OPTIONS { Directory "@FOLDER@/etc"; listen-on port 5300 { !10.0.0.1; 0/0; };
            version "}; # \\" /*"; allow-transfer port 53 { "localhost"; !any; };
            dnssec-policy none; response-policy { zone "rpz" policy given; } break-dnssec yes; };
        logging { channel a { file "key" versions 3 size 5m; }; category default { a; }; };
        statistics-channels { inet 127.0.0.1 port 8053 allow { "office net"; }; };
        acl "office net" { 10/8; fe80::1%lo; ::ffff:192.0.2.1; { key Mixed.Case.; }; };
        primaries upstream port 5353 { 192.0.2.1 key mixed.case; };
        server 192.0.2.1 { keys { mixed.case; }; };
        include "keys/[ab]-?"; include "keys/[^a-c]-[[:digit:]]";
        zone "rpz" { type slave; masters { upstream; }; allow-query { "office net"; }; };
        zone "." { type hint; file "root"; };
        zone "0/25.2.0.192.in-addr.arpa" in { type forward; forwarders { 192.0.2.1; }; };""",
    "etc/keys/a-1": 'key Mixed.Case. { secret "c2Vj cmV0\nc2VjcmV0c2VjcmV0"; algorithm "HMAC-SHA256"; };',
    "etc/keys/b-2": 'include "nested";',
    "etc/keys/c-3": "not included {",
    "etc/keys/A-1": Key("upper").statement,
    "etc/keys/d-x": "not included {",
    "etc/nested": Key("cut", "hmac-sha256-128").statement,
}
CONFIGURATIONS = [UNUSUAL, *(kind.files for kind in KINDS.values()), *(generated(n).files for n in range(12))]
TOKEN = re.compile(r'"(?:\\.|[^"\\])*"|[{};!]|[^\s{};!"]+')
SEPARATORS = [" ", "\t", "\r\n", ' /* "; } \n */ ', " // };\n", ' # " {\n']


def checkconf(version, *args):
    return run(*map(str, bind_program("named-checkconf", version)), *args)


def respaced(files, seed):
    choose = random.Random(seed).choice
    return {
        name: text
        if name.endswith(".db")
        else "".join(word + choose(SEPARATORS) for word in TOKEN.findall(text))
        for name, text in files.items()
    }


def understood(named_conf):
    """The summary of a configuration and all that would change behind a gate, without positions."""
    summary, changes = (cli("check", "--named-conf", named_conf, *more) for more in (["--intercept"], []))
    assert summary.returncode == 0, summary.stdout
    lines = re.findall(r"(?m)behind the proxy.*|has keys.*", summary.stdout + changes.stdout)
    return sorted({re.sub(r"/[^ ,()]*:\d+", "", line) for line in lines})


@pytest.mark.parametrize("version", BIND_VERSIONS)
@pytest.mark.parametrize("number", range(len(CONFIGURATIONS)))
def test_the_files_mean_what_bind_prints_for_them(tmp_path, number, version):
    write_files(tmp_path, respaced(CONFIGURATIONS[number], number))
    printed = checkconf(version, "-p", tmp_path / "named.conf")
    assert printed.returncode == 0, printed.stdout
    (flat := tmp_path / "flat.conf").write_text(re.sub(r"(?m)^/.*", "", printed.stdout))
    ours = understood(tmp_path / "named.conf")
    assert ours == understood(flat)
    keys, views, zones, acls = (
        re.findall(rf'(?m)^\t?{word} "(.*)".* {{$', printed.stdout) for word in ("key", "view", "zone", "acl")
    )
    assert f"has keys: {len(keys)}, views: {len(views)}, zones: {len(zones)}, ACLs: {len(acls)}" in ours


def test_whatever_bind_accepts_is_read_and_the_rest_never_crashes(tmp_path):
    generator, accepted = random.Random(1), 0
    for _ in range(300):
        files = dict(generator.choice(CONFIGURATIONS[:5]))
        words = TOKEN.findall(files["named.conf"])
        at = generator.randrange(len(words))
        words[at : at + generator.choice([0, 1, 1, 2])] = generator.sample(words, generator.choice([0, 1]))
        write_files(tmp_path, files | {"named.conf": "\n".join(words)})
        ours = cli("check", "--named-conf", tmp_path / "named.conf", "--intercept")
        assert ours.returncode == 0 or re.search(r"error: /\S+:\d+: ", ours.stdout), ours.stdout
        if checkconf("system", tmp_path / "named.conf").returncode == 0:
            accepted += 1
            assert ours.returncode == 0, ours.stdout
    assert accepted > 30


def test_secrets_are_those_that_bind_reads(start, tmp_path):
    write_files(tmp_path, UNUSUAL)
    proxy = start(Proxy, start(Bind), f'upstream.named_conf = "{tmp_path}/named.conf"')
    assert accepts(proxy, Key("mixed.case", secret=b"secret" * 3))
    assert accepts(proxy, Key("cut")) and not accepts(proxy, Key("cut", secret=b"other"))


@pytest.mark.root
def test_paths_in_a_chroot_are_those_of_named_t(tmp_path):
    files = simple(statements='include "/etc/link";')
    write_files(tmp_path, {"etc/named.conf": files["named.conf"].replace("@FOLDER@", "/etc")})
    (tmp_path / "real").write_text(Key("linked").statement)
    (tmp_path / "etc/link").symlink_to("/real")
    printed = checkconf("system", "-p", "-t", tmp_path, "/etc/named.conf").stdout
    assert all(f'key "{name}" {{' in printed for name in ("linked", CLIENT.name)), printed
    ours = cli("check", "--named-chroot", tmp_path, "--named-conf", "/etc/named.conf", "--intercept")
    assert "has keys: 2," in ours.stdout, ours.stdout


def test_a_file_that_is_too_large_or_never_ends_is_refused(tmp_path):
    with open(tmp_path / "large", "w") as large:
        large.truncate(1 << 40)
    os.mkfifo(tmp_path / "pipe")
    for name, why in [
        ("large", "over the limit"),
        ("pipe", "not a regular file"),
        ("named.conf", "being read already"),
    ]:
        (tmp_path / "named.conf").write_text(f'\ninclude "{tmp_path / name}";')
        result = cli("check", "--named-conf", tmp_path / "named.conf")
        assert result.returncode == 1 and "named.conf:2: " in result.stdout and why in result.stdout, (
            result.stdout
        )
