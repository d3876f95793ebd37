"""Everything that a release offered is still there. Additions are fine."""

import json
import shutil
import tomllib

import pytest
from lab import interface
from lab.chart import CHART
from lab.keys import CLIENT, UPSTREAM
from lab.process import run
from lab.redis import ENCRYPTION_KEY, certificate
from lab.releases import RELEASED
from lab.servers import TOKEN, cli
from lab.sig0 import keygen

RELEASES = sorted(RELEASED.iterdir())
SETTINGS_FILES = sorted(RELEASED.glob("*/*.toml"))


def short(path):
    return str(path.relative_to(RELEASED))


@pytest.fixture(scope="module")
def current(start_shared, tmp_path_factory):
    return interface.collect(start_shared, tmp_path_factory.mktemp("interface"), CHART)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It holds the files that the released settings name."""
    folder = tmp_path_factory.mktemp("settings")
    (folder / "keys").write_text(CLIENT.statement + UPSTREAM.statement)
    (folder / "token").write_text(TOKEN)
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


@pytest.mark.parametrize("kind", ["commands", "settings", "routes", "metrics", "causes", "chart-values"])
@pytest.mark.parametrize("release", RELEASES, ids=short)
def test_nothing_released_is_gone(current, release, kind):
    released = (release / f"{kind}.txt").read_text().splitlines()
    assert released and [line for line in released if line not in current[kind]] == []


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
    return value if isinstance(value, str) else _as_toml(value)


def _as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_as_toml(inner)}" for key, inner in value.items()) + "}"
    return f"[{', '.join(map(_as_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def _summary(result, folder):
    return [line.replace(f"{folder}/", "") for line in result.stdout.splitlines() if line.startswith("ok:")]


@pytest.mark.parametrize("release", RELEASES, ids=short)
def test_the_settings_files_use_every_released_setting(release):
    used = set()
    for file in SETTINGS_FILES:
        for name, value in tomllib.loads(file.read_text()).items():
            tables = value if isinstance(value, list) else [value]
            used |= {name, *(f"{name}.{key}" for table in tables if isinstance(table, dict) for key in table)}
    released = {line.split()[0] for line in (release / "settings.txt").read_text().splitlines()}
    assert released - used == set()
