"""Each release and this version serve from one store, and each opens what the other wrote."""

import os

import pytest
from lab import tkey, wire
from lab.clients import addition, ask
from lab.issuer import Issuer
from lab.keys import CLIENT, Key
from lab.process import eventually
from lab.redis import Redis
from lab.releases import STORE_FILES
from lab.servers import TOKEN, ZONE, Bind, Proxy, cli
from lab.tkey import Ecdh, accepts
from lab.versions import ENGINES

# The releases' programs, oldest first.
BINARIES = os.environ["RELEASED_BINARIES"].split(":")


def proxy_of(binary):
    return type("Released", (Proxy,), {"binary": binary})


@pytest.fixture(params=BINARIES)
def released(request):
    return proxy_of(request.param)


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind)


@pytest.fixture(params=ENGINES)
def redis(start, request):
    return start(Redis, "appendonly no", engine=request.param)


def await_keys(proxies, working, refused):
    def agree():
        keys = [(key, True) for key in working] + [(key, False) for key in refused]
        is_up = all(proxy.metric("store_up") for proxy in proxies)
        return is_up and all(accepts(proxy, key) == works for proxy in proxies for key, works in keys)

    eventually(agree, "the replicas to agree")


def test_each_sees_what_the_other_does(start, bind, released, redis):
    old, new = start(released, bind, redis.settings), start(Proxy, bind, redis.settings)
    working, refused = [], []
    for round, (a, b) in enumerate([(old, new), (new, old)] * 5):
        first, rotated, deleted = a.create(f"remade{round}"), a.create(f"rotated{round}"), Ecdh().run(a)
        child = Ecdh().run(b, first)
        a.revoke(first)
        working += [a.create(first.name), b.rotate(rotated, overlap=0), Ecdh().run(b)]
        assert tkey.delete(b, deleted, CLIENT) == 0
        refused += [first, rotated, deleted, child]
        update = wire.Chain(CLIENT).sign(addition(f"u{round}.{ZONE}.").to_wire())
        replays = b.metric("failures_total", cause="replay")
        assert [wire.rcode(wire.tcp(proxy, update)) for proxy in (a, b)] == [0, 0]
        eventually(lambda: b.metric("failures_total", cause="replay") == replays + 1, "the replay")  # noqa: B023
    stolen = Ecdh().run(old)
    refused += [stolen, Ecdh().run(new, stolen)]
    old.revoke(stolen)
    fresh = [start(kind, bind, redis.settings) for kind in (released, Proxy)]
    await_keys([old, new, *fresh], working, refused)
    for proxy in (old, new, *fresh):
        assert proxy.metric("store_errors_total") == proxy.metric("store_rejected_entries_total") == 0
    assert "only the later one works" not in new.log


@pytest.mark.parametrize("is_away", [False, True])
def test_what_the_release_revokes_stays_revoked_after_the_upgrade(start, bind, released, redis, is_away):
    old, new = start(released, bind, redis.settings), start(Proxy, bind, redis.settings)
    leaked, kept = old.create("leaked"), old.create("kept")
    assert accepts(new, kept)
    redis("SAVE")
    if is_away:
        new.freeze()
        redis.kill()
        redis.start()
        await_keys([old], [kept], [])
    eventually(lambda: old.request("DELETE", "/v1/keys/leaked", None, TOKEN).status == 204, "the store")
    remade = old.create("leaked")
    old.kill()
    new.thaw()
    await_keys([new], [kept, remade], [leaked])
    redis.kill()
    redis.start()
    eventually(lambda: redis("HLEN", "tsig-proxy:revocations") == 1, "the write-back")
    await_keys([new, start(released, bind, redis.settings)], [kept, remade], [leaked])


def test_the_release_opens_a_file_of_this_version_and_back(start, bind, released, tmp_path):
    settings = f'state_dir = "{tmp_path}"'
    working, refused = [], []
    for round, kind in enumerate([released, Proxy, released, Proxy]):
        proxy = start(kind, bind, settings)
        await_keys([proxy], working, refused)
        refused += [proxy.create(f"revoked{round}"), proxy.create(f"rotated{round}")]
        proxy.revoke(refused[-2])
        working += [proxy.rotate(refused[-1], overlap=0), Ecdh().run(proxy, Ecdh().run(proxy))]
        proxy.kill()
    content = (tmp_path / "keys.redb").read_bytes()
    assert not [key.name for key in refused if key.base64.encode() in content]


@pytest.mark.parametrize("release_writes", [True, False])
def test_revocations_and_lineage_pass_between_versions(start, bind, redis, tmp_path, release_writes):
    """They go by a backup into one store, and by Redis into another. The first release has neither."""
    writer, reader = (proxy_of(BINARIES[-1]), Proxy) if release_writes else (Proxy, proxy_of(BINARIES[-1]))
    sealing = 'keys.backup_key_file = "backup-key"\n'
    source = start(writer, bind, sealing + redis.settings, files=STORE_FILES)

    def keys(proxy, command, file):
        result = cli("keys", command, "--config", proxy.config, tmp_path / file)
        assert result.returncode == 0, result.stdout

    leaked, kept, parent = source.create("leaked"), source.create("kept"), Ecdh().run(source)
    child = Ecdh().run(source, parent)
    keys(source, "export", "before")
    source.revoke(leaked)
    keys(source, "export", "after")
    source.kill()
    restored = start(reader, bind, sealing + 'state_dir = "state"', files=STORE_FILES)
    keys(restored, "import", "after")
    for proxy in restored, start(reader, bind, sealing + redis.settings, files=STORE_FILES):
        keys(proxy, "import", "before")
        await_keys([proxy], [kept, parent, child], [leaked])
        proxy.revoke(parent)
        await_keys([proxy], [kept], [leaked, parent, child])


@pytest.mark.parametrize("store", ["state_dir", "redis"])
def test_going_back_has_the_effects_that_the_manual_lists(start, bind, released, store, tmp_path):
    settings = start(Redis).settings if store == "redis" else f'state_dir = "{tmp_path}/state"\n'
    leaked, issuer = Key("leaked"), Issuer()
    exchange = (
        f'{issuer.settings(tmp_path)}[[grant]]\nissuer = "cluster"\nidentity = "web"\nallow = ["tkey"]\n'
    )
    new = start(Proxy, bind, settings + exchange, keys=[CLIENT, leaked])
    stopped, edited = new.create("stopped"), new.create("edited", allow=["transfer"])
    successor = new.create("successor", replaces=CLIENT.name)
    on_trial = new.create("on-trial", grants=[{"allow": ["update"], "enforce": False}])
    short = new.create("short", grants=[{"allow": ["tkey"], "renewable": False}])
    child = Ecdh().run(new, short)
    bought = new._secret(new.api("POST", "/exchange", {}, expect=201, token=issuer.token("web")))
    new.api("PATCH", "/keys/edited", {"grants": [{"allow": ["update"]}]})
    for key in leaked, stopped:
        assert cli("keys", "revoke", "--config", new.config, key.name).returncode == 0
    await_keys([new], [edited, successor, on_trial, short, child, bought], [leaked, stopped])
    requests = new.api("GET", "/usage/edited")["requests"]
    new.kill()

    old = start(released, bind, settings, keys=[CLIENT, leaked])
    await_keys([old], [leaked, stopped, edited, successor, on_trial, short, child], [bought])
    assert [ask(old, addition("back"), key).rcode() for key in (edited, successor, on_trial)] == [0, 0, 5]
    assert old.metric("store_errors_total") == 0
    old.kill()

    new.start()
    assert new.api("GET", "/usage/edited")["requests"] == requests > 0
    await_keys([new], [edited, successor, on_trial, short, child], [leaked, stopped])
    assert new.api("GET", "/keys/successor")["replaces"] == CLIENT.name
