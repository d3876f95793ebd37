"""`keys export` and `keys import`, and what a removed key leaves in keys.redb."""

import json
import subprocess

import pytest
from lab import tkey
from lab.keys import CLIENT, Key
from lab.process import eventually
from lab.redis import Redis
from lab.servers import BINARY, ZONE, Bind, Proxy, cli
from lab.tkey import Ecdh, accepts

STATE = 'state_dir = "state"\n'


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind)


@pytest.fixture
def deployment(start, bind, tmp_path):
    def deployment(store=STATE, sealed_by="backup", settings=""):
        (tmp_path / sealed_by).write_text(Key(sealed_by).base64)
        return start(Proxy, bind, f'{store}keys.backup_key_file = "{tmp_path / sealed_by}"\n{settings}')

    return deployment


def keys(proxy, *args):
    return cli("keys", "--config", proxy.config, *args)


def move(source, target, file):
    assert keys(source, "export", file).returncode == 0
    return json.loads(keys(target, "--json", "import", file).stdout)


def listing(proxy):
    return [key | {"last_used": None, "file": None} for key in proxy.listing()]


def test_a_table_moves_to_redis_and_back_whole(start, deployment, tmp_path):
    first, file = deployment(), tmp_path / "keys.backup"
    grant = {"allow": ["update", "tkey"], "zones": [ZONE], "types": ["TXT"]}
    old, revoked = first.create("odd\\032name", grants=[grant], expires_in="9d"), first.create("revoked")
    line = [Ecdh().run(first, old)]
    line.append(Ecdh().run(first, line[0]))
    working = [old, first.rotate(Key("odd%5c032name")), Ecdh().run(first), *line]
    first.revoke(revoked)
    shared, last = deployment(start(Redis).settings), deployment()
    assert move(first, shared, file)["imported"] == move(shared, last, file)["imported"] == 4
    assert file.stat().st_mode & 0o777 == 0o600 and b"name" not in file.read_bytes()
    for proxy in (shared, last):
        proxy.restart()
        assert listing(proxy) == listing(first)
        assert all(accepts(proxy, key) for key in working) and not accepts(proxy, revoked)
    last.revoke(line[0])
    assert not accepts(last, line[1])
    assert move(first, shared, file)["present"] == 4
    assert len(shared.events(action="import", result="ok")) == 1


@pytest.mark.parametrize("store", ["state_dir", "redis"])
def test_an_import_undoes_no_revocation_and_no_rotation(start, deployment, tmp_path, store):
    proxy, file = deployment(STATE if store == "state_dir" else start(Redis).settings), tmp_path / "old"
    revoked, remade, rotated = (proxy.create(name) for name in ("revoked", "remade", "rotated"))
    stolen, deleted = Ecdh().run(proxy), Ecdh().run(proxy)
    children = [Ecdh().run(proxy, parent) for parent in (revoked, rotated, stolen)]
    assert keys(proxy, "export", file).returncode == 0
    for key in (revoked, remade, stolen):
        proxy.revoke(key)
    assert tkey.delete(proxy, deleted, CLIENT) == 0
    working = [proxy.create("remade"), proxy.rotate(rotated, overlap=0)]
    proxy.restart()
    report = json.loads(keys(proxy, "--json", "import", file).stdout)
    assert (report["imported"], report["present"], report["revoked"]) == (0, 1, 7)
    assert not any(accepts(proxy, key) for key in (revoked, remade, rotated, stolen, deleted, *children))
    assert all(accepts(proxy, key) for key in working)

    stale = deployment()
    assert json.loads(keys(stale, "--json", "import", file).stdout)["imported"] == 8
    move(proxy, stale, tmp_path / "new")
    assert listing(stale) == listing(proxy)


def test_an_import_takes_a_later_rotation_and_keeps_an_old_secret_ended(deployment, tmp_path):
    source, target, file = deployment(), deployment(), tmp_path / "b"
    first = source.create("k")
    move(source, target, file)
    beside = target.rotate(first, overlap=0)
    source.rotate(first)
    latest = source.rotate(first)
    assert move(source, target, file)["imported"] == 1
    assert [accepts(target, key) for key in (latest, first, beside)] == [True, False, False]


def test_a_bad_file_or_key_changes_nothing_and_says_why(start, bind, deployment, tmp_path):
    source, target, file = deployment(), deployment(), tmp_path / "keys.backup"
    source.create("k")
    whole = subprocess.run([BINARY, "keys", "-c", source.config, "export"], capture_output=True).stdout
    for proxy, content, why in [
        (deployment(sealed_by="another"), whole, "sealed with another key"),
        (target, whole[:-1], "cut short"),
        (target, b"", "cut short"),
        (target, whole[:-1] + bytes([whole[-1] ^ 1]), "damaged"),
        (target, CLIENT.statement.encode(), "not a backup"),
        (start(Proxy, bind, STATE), whole * 10_000, "set keys.backup_key_file"),
        (deployment(""), whole, "there is no store"),
    ]:
        file.write_bytes(content)
        result = keys(proxy, "import", file)
        assert result.returncode == 1 and why in result.stdout
        assert not proxy.listing("source=api")
    assert "No such file" in keys(target, "import", tmp_path / "missing").stdout
    assert subprocess.run([BINARY, "keys", "-c", target.config, "import"], input=whole).returncode == 0
    assert target.listing("source=api")


def test_keys_that_are_left_out_fail_the_import(deployment, tmp_path):
    source, target, file = deployment(), deployment(settings="limits.api_keys = 2"), tmp_path / "b"
    for name in "abc":
        source.create(name)
    own = target.create("a")
    keys(source, "export", file)
    result = keys(target, "import", file)
    assert result.returncode == 1 and "no room" in result.stdout and '["a"]' in result.stdout
    assert accepts(target, own) and len(target.listing("source=api")) == 2


def test_a_table_can_be_saved_from_a_redis_that_is_gone(start, deployment, tmp_path):
    redis, file = start(Redis), tmp_path / "b"
    proxy, rescue = deployment(redis.settings), deployment()
    key = proxy.create("k")
    redis.kill()
    assert move(proxy, rescue, file)["imported"] == 1 and accepts(rescue, key)
    saved = file.read_bytes()
    result = keys(deployment(redis.settings), "export", file)
    assert result.returncode == 1 and "store is down" in result.stdout and file.read_bytes() == saved


def test_no_removed_secret_stays_in_the_file(deployment):
    proxy = deployment()

    def readable(*keys):
        content = b"".join(path.read_bytes() for path in (proxy.folder / "state").glob("*.redb"))
        return [key.name for key in keys if key.base64.encode() in content]

    made = [proxy.create(f"k{n}") for n in range(40)]
    child, deleted = Ecdh().run(proxy, made[0]), Ecdh().run(proxy)
    assert len(readable(*made, child, deleted)) == 42
    for key in made[:20]:
        proxy.revoke(key)
        assert not readable(key)
    kept = [proxy.rotate(made[20], overlap=0), proxy.rotate(made[21], overlap=1), *made[22:]]
    assert not readable(made[20]) and tkey.delete(proxy, deleted, CLIENT) == 0
    eventually(lambda: not readable(child, deleted, made[21]), "the other secrets to go")
    proxy.restart()
    assert all(accepts(proxy, key) for key in kept)
    assert "another process has it open" in cli("run", "--config", proxy.config).stdout
