"""The keys that a release stored still work, and still end when they should."""

import base64
import glob
import gzip
import json
import time
import uuid

import dns.rcode
import pytest
from lab.clients import addition, ask
from lab.keys import Key
from lab.redis import Redis
from lab.releases import HOUR, RELEASED, STORE_SETTINGS
from lab.servers import ZONE, Bind, Proxy
from lab.tkey import accepts

STORES = [release / name for release in sorted(RELEASED.iterdir()) for name in ("keys.redb", "dump.rdb")]


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind)


@pytest.fixture(params=STORES, ids=lambda store: f"{store.parent.name}-{store.name}")
def store(request):
    return request.param


@pytest.fixture
def expected(store):
    return json.loads(store.with_name(f"{store.name}.json").read_text())


@pytest.fixture
def keys(expected):
    lines = {role: line.split(":") for role, line in expected["keys"].items()}
    return {role: Key(name, kind, base64.b64decode(secret)) for role, (kind, name, secret) in lines.items()}


@pytest.fixture
def upgrade(start, bind, store, expected, tmp_path, monkeypatch):
    """Opens the store. The clocks of the proxy and the test show some hours after it was written."""

    def upgrade(hours=0):
        (tmp_path / store.name).write_bytes(gzip.decompress(store.with_name(f"{store.name}.gz").read_bytes()))
        settings = f'keys.public_files = ["{store.parent}/signer.key"]{STORE_SETTINGS}'
        if store.name == "dump.rdb":
            settings += start(Redis, f"appendonly no\ndir {tmp_path}").settings
        else:
            settings += f'state_dir = "{tmp_path}"'
        library = glob.glob("/usr/lib/*/faketime/libfaketime.so.1")
        assert library, "libfaketime is not installed; run tests/run.sh"
        now = time.time
        shift = expected["time"] + hours * HOUR + 60 - int(now())
        monkeypatch.setattr(time, "time", lambda: now() + shift)
        env = {"LD_PRELOAD": library[0], "FAKETIME": f"{shift:+}", "FAKETIME_DONT_FAKE_MONOTONIC": "1"}
        return start(Proxy, bind, settings, env=env)

    return upgrade


def refused(proxy, keys):
    return {role for role, key in keys.items() if not accepts(proxy, key)}


def test_every_key_is_listed_as_it_was(upgrade, expected):
    listed = {key["name"]: key for key in upgrade().listing() if key["source"] in ("api", "tkey")}
    assert listed.keys() == {key["name"] for key in expected["listing"]}
    for key in expected["listing"]:
        assert {field: listed[key["name"]][field] for field in key} == key


@pytest.mark.parametrize(
    "hours, ended",
    [
        (0, set()),
        (2, {"old secret", "from the old secret"}),
        (4, {"old secret", "from the old secret", "expiring"}),
    ],
)
def test_every_key_works_until_its_end(upgrade, keys, hours, ended):
    assert refused(upgrade(hours), keys) == ended | {"revoked"}


def test_only_lasting_keys_outlive_the_negotiated_ones(upgrade, keys):
    assert keys.keys() - refused(upgrade(6), keys) == {"granted", "without grants", "new secret"}


def test_grants_still_allow_and_refuse(upgrade, keys, bind):
    proxy = upgrade()

    def updates(role, parent=f"apps.{ZONE}", rdtype="A", data="192.0.2.1", source=None):
        name = f"{uuid.uuid4().hex}.{parent}."
        rcode = ask(proxy, addition(name, rdtype, data), keys[role], source=source).rcode()
        assert rcode == (dns.rcode.NOERROR if bind.records(name, rdtype) else dns.rcode.REFUSED)
        return rcode == dns.rcode.NOERROR

    assert {role for role in keys.keys() - {"revoked"} if not updates(role)} == {"without grants"}
    for role in "granted", "from granted":
        assert not updates(role, parent=ZONE)
        assert not updates(role, rdtype="TXT", data="text")
        assert not updates(role, source="127.0.0.2")


def test_the_keys_can_be_changed_and_stored_again(upgrade, keys):
    proxy = upgrade()
    proxy.revoke(keys["granted"])
    keys["newest secret"] = proxy.rotate(keys["new secret"], overlap=0)
    proxy.restart()
    ended = {"granted", "from granted", "old secret", "from the old secret", "new secret", "revoked"}
    assert refused(proxy, keys) == ended
