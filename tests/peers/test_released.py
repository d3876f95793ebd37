"""Everything that a release offered is still there. Additions are fine."""

import shutil
import tomllib

import pytest
from lab import interface
from lab.chart import ROOT
from lab.keys import CLIENT, UPSTREAM
from lab.process import run
from lab.recipes import as_toml
from lab.redis import ENCRYPTION_KEY, certificate
from lab.releases import RELEASED
from lab.servers import TOKEN, cli
from lab.sig0 import keygen

RELEASES = sorted(RELEASED.iterdir())
SETTINGS_FILES = sorted(RELEASED.glob("*/*.toml"))
IN_PLACE_LISTS, LINK_LISTS = sorted(RELEASED.glob("*/in-place.txt")), sorted(RELEASED.glob("*/links.txt"))
LISTS = sorted(set(RELEASED.glob("*/*.txt")) - {*IN_PLACE_LISTS, *LINK_LISTS})


def short(path):
    return str(path.relative_to(RELEASED))


def missing(file, is_there):
    lines = file.read_text().splitlines()
    assert lines
    return [line for line in lines if not is_there(line)]


@pytest.fixture(scope="module")
def current(start_shared, tmp_path_factory):
    return interface.collect(start_shared, tmp_path_factory.mktemp("interface"), ROOT)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It holds the files that the released settings name."""
    folder = tmp_path_factory.mktemp("settings")
    (folder / "keys").write_text(CLIENT.statement + UPSTREAM.statement)
    (folder / "token").write_text(TOKEN)
    (folder / "team.token").write_text(f"another-{TOKEN}")
    (folder / "named.conf").write_text(CLIENT.statement)
    (folder / "kek").write_text(ENCRYPTION_KEY)
    (folder / "anchor.key").write_text("example.test. IN DNSKEY 257 3 15 " + ENCRYPTION_KEY)
    certificate(folder, "tls")
    for name in "ours", "theirs":
        for file in keygen(folder, f"{name}.example.test", "ED25519"):
            file.rename(folder / f"{name}{file.suffix}")
    assert run("openssl", "genrsa", "-out", folder / "rsa.pem", 2048).returncode == 0
    entry = f"addent -password -p DNS/ns1@R -k 1 -e aes256-cts\nsecret\nwkt {folder}/dns.keytab\n"
    assert run("ktutil", stdin=entry).returncode == 0
    return folder


@pytest.mark.parametrize("file", LISTS, ids=short)
def test_nothing_released_is_gone(current, file):
    assert missing(file, lambda line: line in current[file.stem]) == []


@pytest.mark.root
@pytest.mark.parametrize("file", IN_PLACE_LISTS, ids=short)
def test_nothing_released_for_a_proxy_in_place_is_gone(site, start, file):
    current = interface.in_place(start)
    assert missing(file, lambda line: line in current) == []


@pytest.mark.parametrize("file", LINK_LISTS, ids=short)
def test_released_links_into_the_manual_lead_somewhere(file):
    assert missing(file, lambda link: interface.leads_somewhere(ROOT, link)) == []


@pytest.mark.parametrize("file", SETTINGS_FILES, ids=short)
def test_released_settings_pass_check(folder, file):
    result = cli("check", "--config", shutil.copy(file, folder))
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize("file", SETTINGS_FILES, ids=short)
def test_released_settings_are_read_from_the_environment(folder, file):
    env = {}
    for name, value in tomllib.loads(file.read_text()).items():
        inner = {f"{name}__{key}": value[key] for key in value} if isinstance(value, dict) else {name: value}
        env |= {f"TSIG_PROXY_{key.upper()}": _as_text(value) for key, value in inner.items()}
    from_file = cli("check", "--config", shutil.copy(file, folder))
    from_env = cli("check", env=env, cwd=folder)
    assert from_env.returncode == 0 and "ignored" not in from_env.stdout, from_env.stdout
    assert _summary(from_env, folder) == _summary(from_file, folder) != []


def _as_text(value):
    return value if isinstance(value, str) else as_toml(value)


def _summary(result, folder):
    return [line.replace(f"{folder}/", "") for line in result.stdout.splitlines() if line.startswith("ok:")]


def _names(table, prefix=""):
    for name, value in table.items():
        yield prefix + name
        for inner in value if isinstance(value, list) else [value]:
            if isinstance(inner, dict):
                yield from _names(inner, f"{prefix}{name}.")


@pytest.mark.parametrize("release", RELEASES, ids=short)
def test_the_settings_files_use_every_released_setting(release):
    used = {name for file in SETTINGS_FILES for name in _names(tomllib.loads(file.read_text()))}
    released = {line.split()[0] for line in (release / "settings.txt").read_text().splitlines()}
    assert released - used == set()
