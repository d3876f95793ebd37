"""The embedded store: crashes, full disks, damage, and the files of earlier versions."""

import gzip
import http.client
import itertools
import random
import resource
import shutil
import threading
import time

import pytest
from lab import fixtures, tkey, wire
from lab.keys import CLIENT, Key
from lab.process import eventually
from lab.servers import Bind, Proxy, cli
from lab.tkey import Ecdh, accepts

STORE = 'state_dir = "state"\n'


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind)


def test_every_field_survives_a_restart(start, bind):
    proxy, agreement = start(Proxy, bind, STORE), Ecdh()
    grant = {
        "allow": ["tkey"],
        "zones": ["self.", "*"],
        "names": ["self", "\\042.a"],
        "types": ["TYPE999"],
        "from": ["127.0.0.1/32"],
    }
    old = proxy.create("odd\\032name", algorithm="hmac-sha256-128", expires_in="1d", grants=[grant])
    child, new = (
        agreement.run(proxy, tkey.replace(old, algorithm="hmac-sha256")),
        proxy.rotate(Key("odd%5c032name")),
    )
    listing = lambda: [key | {"last_used": None} for key in proxy.listing()]  # noqa: E731
    before = listing()
    proxy.restart()
    assert listing() == before and proxy.listing("source=api")[0]["grants"] == [grant]
    old, new = (tkey.replace(key, algorithm="hmac-sha256") for key in (old, new))
    assert all(accepts(proxy, key) for key in (old, new, child))
    assert agreement.run(proxy, old) == child, "a retransmission"
    assert [
        path.stat().st_mode & 0o777 for path in (proxy.folder / "state", proxy.folder / "state/keys.redb")
    ] == [0o700, 0o600]


def test_a_root_removed_during_downtime_revokes_for_good(start, bind):
    proxy = start(Proxy, bind, STORE)
    child, keys = Ecdh().run(proxy), (proxy.folder / "keys").read_text()
    proxy.kill()
    (proxy.folder / "keys").write_text("# none\n")
    proxy.start()
    assert not accepts(proxy, child)
    eventually(lambda: proxy.metric("keys", source="tkey") == 0, "the sweep")
    proxy.create("written-with-or-after-the-removal")
    (proxy.folder / "keys").write_text(keys)
    proxy.restart()
    assert accepts(proxy, CLIENT) and not accepts(proxy, child)


def test_100_kills_during_writes_lose_nothing_that_was_acknowledged(start, bind):
    proxy, dice, numbers = (
        start(Proxy, bind, STORE + "limits.keys_per_identity = 100000", ready=False),
        random.Random(1),
        itertools.count(),
    )
    # A change that was never acknowledged may or may not have been made, so its key leaves this.
    expected = {}

    def through_the_api():
        expected[key := proxy.create(f"k{next(numbers)}")] = True
        del expected[key]
        expected.update({(new := proxy.rotate(key, overlap=0)): True, key: False})
        if dice.random() < 0.5:
            del expected[new]
            proxy.revoke(new)
            expected[new] = False

    def through_tkey():
        expected[key := Ecdh().run(proxy, send=wire.tcp)] = True
        if dice.random() < 0.5:
            del expected[key]
            assert tkey.delete(proxy, key, key, send=wire.tcp) == 0
            expected[key] = False

    def until_killed(write):
        try:
            while True:
                write()
        except (OSError, http.client.HTTPException, TypeError):
            pass

    checked = set()
    for _ in range(100):
        writers = [
            threading.Thread(target=until_killed, args=[write]) for write in (through_the_api, through_tkey)
        ]
        known = len(expected)
        for writer in writers:
            writer.start()
        eventually(lambda: len(expected) > known, "a write")  # noqa: B023
        time.sleep(dice.uniform(0, 0.02))
        assert all(writer.is_alive() for writer in writers)
        proxy.kill()
        for writer in writers:
            writer.join()
        proxy.start()
        assert [key for key in expected.keys() - checked if accepts(proxy, key) != expected[key]] == []
        checked |= expected.keys()
    assert [key for key in expected if accepts(proxy, key) != expected[key]] == []
    assert len(expected) > 100 and set(expected.values()) == {True, False}
    proxy.keys = []


def test_a_full_disk_fails_writes_clearly_and_loses_nothing(start, bind):
    proxy = start(Proxy, bind, STORE)
    kept, unlimited = proxy.create("kept"), resource.RLIM_INFINITY
    # The log stays under this, and the store's pages do not.
    resource.prlimit(proxy.process.pid, resource.RLIMIT_FSIZE, (8192, unlimited))
    assert "File too large" in proxy.api("POST", "/keys", {"name": "refused"}, expect=503)["detail"]
    proxy.api("DELETE", "/keys/kept", expect=503)
    assert Ecdh().error(proxy) == wire.SERVFAIL and accepts(proxy, kept)
    proxy.explains("store", "keys.redb")
    resource.prlimit(proxy.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    eventually(lambda: proxy.metric("store_up"), "the store")
    later = proxy.create("later")
    proxy.restart()
    assert accepts(proxy, kept) and accepts(proxy, later) and len(proxy.listing("source=api")) == 2


def test_a_file_removed_while_in_use_is_no_false_success(start, bind):
    proxy = start(Proxy, bind, STORE)
    kept = proxy.create("kept")
    shutil.rmtree(proxy.folder / "state")
    assert "No such file" in proxy.api("POST", "/keys", {"name": "lost"}, expect=503)["detail"]
    assert accepts(proxy, kept)


DAMAGE = {
    "emptied": lambda data, _: b"",
    "cut": lambda data, _: data[: len(data) // 2 + 1],
    "zeroed": lambda data, _: bytes(len(data)),
    "noise after the header": lambda data, _: data[:4096] + random.Random(1).randbytes(len(data) - 4096),
    "one secret changed": lambda data, key: data.replace(key.base64.encode(), CLIENT.base64.encode()),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_store_stops_the_start_and_a_backup_restores_it(start, bind, damage):
    proxy = start(Proxy, bind, STORE)
    key, file = proxy.create("precious"), proxy.folder / "state/keys.redb"
    assert "another process has it open" in cli("run", "--config", proxy.config).stdout
    proxy.kill()
    backup = file.read_bytes()
    file.write_bytes(DAMAGE[damage](backup, key))
    for _ in range(2):
        result = cli("run", "--config", proxy.config)
        assert result.returncode == 1 and "keys.redb: it is damaged" in result.stdout, result.stdout
        assert key.base64 not in result.stdout
    file.unlink()
    file.write_bytes(backup)
    proxy.start()
    assert accepts(proxy, key) and file.stat().st_mode & 0o777 == 0o600


def test_a_file_of_format_1_opens(start, bind, tmp_path):
    (tmp_path / "keys.redb").write_bytes(gzip.decompress((fixtures.FORMAT_1 / "keys.redb.gz").read_bytes()))
    fixtures.check_format_1(start(Proxy, bind, f'state_dir = "{tmp_path}"\n' + fixtures.SETTINGS), "embedded")
