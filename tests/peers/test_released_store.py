"""The keys that a release stored or backed up still work, and still end when they should."""

import base64
import glob
import gzip
import json
import time
import uuid

import dns.rcode
import pytest
from lab.clients import addition, ask, query
from lab.keys import Key
from lab.redis import Redis
from lab.releases import HOUR, RELEASED, STORE_FILES, STORE_SETTINGS
from lab.servers import ZONE, Bind, Proxy, cli
from lab.tkey import accepts


def name_of(store):
    return f"{store.parent.name}-{store.name}"


STORES = [file.with_suffix("") for file in sorted(RELEASED.glob("*/*.gz"))]
# The first release had no backups, and stored no revocations, lineage or exceptions.
LATER_STORES = pytest.mark.parametrize(
    "store", [store for store in STORES if store.parent.name != "0.1.0"], ids=name_of
)


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind)


@pytest.fixture(params=STORES, ids=name_of)
def store(request):
    return request.param


@pytest.fixture
def expected(store):
    return json.loads(store.with_name(f"{store.name}.json").read_text())


@pytest.fixture
def keys(expected):
    lines = {role: line.split(":") for role, line in expected["keys"].items()}
    return {role: Key(name, kind, base64.b64decode(secret)) for role, (kind, name, secret) in lines.items()}


def restore(proxy, backup):
    (proxy.folder / "backup").write_bytes(backup)
    result = cli("keys", "import", "--config", proxy.config, "--json", proxy.folder / "backup")
    assert result.returncode == 0, result.stdout
    return json.loads(result.stdout)


@pytest.fixture
def upgrade(start, bind, store, expected, tmp_path, monkeypatch):
    """Opens the store or imports the backup. Both clocks show some hours after it was written."""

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
        proxy = start(Proxy, bind, settings, env=env, files=STORE_FILES)
        if store.name == "backup":
            restore(proxy, (tmp_path / store.name).read_bytes())
        return proxy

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


@LATER_STORES
def test_a_revocation_keeps_an_earlier_backup_from_bringing_its_key_back(upgrade, keys, expected):
    proxy = upgrade()
    counts = restore(proxy, base64.b64decode(expected["backup before the revocation"]))
    assert (counts["imported"], counts["revoked"]) == (0, 1) and refused(proxy, keys) == {"revoked"}


@LATER_STORES
def test_a_revocation_follows_the_stored_lineage(upgrade, keys):
    proxy = upgrade()
    proxy.revoke(keys["ecdh"])
    assert refused(proxy, keys) == {"ecdh", "descendant of ecdh", "revoked"}


@LATER_STORES
def test_a_grants_exceptions_and_its_demand_for_tls_still_hold(upgrade, keys):
    proxy = upgrade()
    assert ask(proxy, addition("www.excepted.apps"), keys["granted"]).rcode() == dns.rcode.REFUSED
    assert ask(proxy, query(rdtype="AXFR"), keys["granted"], tcp=True).rcode() == dns.rcode.REFUSED
    assert proxy.explains("name_not_granted") and proxy.explains("tls_required")
