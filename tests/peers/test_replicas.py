"""Two replicas and a real Redis or Valkey."""

import base64
import json
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from lab import fixtures, tkey, wire
from lab.clients import addition, ask, query
from lab.keys import CLIENT, Key
from lab.process import eventually, free_port
from lab.redis import Redis, Sentinel, certificate, on_engine
from lab.servers import TOKEN, ZONE, Bind, Proxy, cli
from lab.tkey import Ecdh, accepts
from lab.versions import ENGINES


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind)


@pytest.fixture(params=ENGINES)
def start(request, start):
    return on_engine(start, request.param)


@pytest.fixture
def redis(start):
    return start(Redis)


@pytest.fixture
def pair(start, bind, redis):
    return [start(Proxy, bind, redis.settings + 'tkey.domain = "pair"') for _ in range(2)]


def await_store(*proxies, up=1):
    eventually(lambda: all(proxy.metric("store_up") == up for proxy in proxies), f"store_up to be {up}")


def await_revoked(proxy, key):
    eventually(lambda: not accepts(proxy, key), f"the revocation of {key.name}")


@pytest.mark.parametrize("pushed", [True, False])
def test_a_new_key_or_secret_works_on_the_very_next_packet(start, bind, pushed):
    redis = start(Redis, "" if pushed else "user default on nopass ~* resetchannels +@all")
    a, b = (start(Proxy, bind, redis.settings + 'tkey.domain = "pair"') for _ in range(2))
    for n in range(10):
        agreement = Ecdh()
        key = agreement.run(a)
        assert accepts(b, key) and agreement.run(b) == key
        assert tkey.delete(b, Ecdh().run(a), CLIENT) == 0
        issued = a.create(f"k{n}")
        assert accepts(b, issued) and accepts(b, a.rotate(issued)) and accepts(b, issued)
        b.revoke(a.create("passing"))
        a, b = b, a
    assert a.metric("failures_total") + b.metric("failures_total") == 0


def test_revocation_reaches_every_replica_with_the_descendants(pair, redis):
    a, b = pair
    parent = a.create("parent")
    child, of_file = Ecdh().run(b, parent), Ecdh().run(b)
    a.revoke(parent)
    await_revoked(b, parent)
    assert not accepts(b, child) and accepts(a, of_file)
    with a.reloading():
        (a.folder / "keys").write_text(Key("newer").statement)
    await_revoked(b, of_file)
    eventually(lambda: redis("HLEN", "tsig-proxy:keys") == 0, "an empty store")
    early = Ecdh().run(a, Key("newer"))
    assert not accepts(b, early)
    with b.reloading():
        (b.folder / "keys").write_text(Key("newer").statement)
    assert accepts(b, early) and accepts(a, early), "the replica with the older file left it alone"


def test_replicas_that_race_for_a_name_make_one_key(pair):
    def create(attempt):
        return pair[attempt % 2].request("POST", "/v1/keys", json.dumps({"name": f"k{attempt // 4}"}), TOKEN)

    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(create, range(120)))
    assert sorted(reply.status for reply in replies) == [201] * 30 + [409] * 90
    for made in (json.loads(reply.text) for reply in replies if reply.status == 201):
        assert all(
            accepts(proxy, Key(made["name"], secret=base64.b64decode(made["secret"]))) for proxy in pair
        )


@pytest.mark.parametrize("outage", ["dead", "hung"])
def test_known_keys_outlast_an_outage_and_writes_fail_clearly(start, bind, pair, redis, outage):
    a, b = pair
    kept, doomed, negotiated = a.create("kept"), a.create("doomed"), Ecdh().run(a)
    assert accepts(b, negotiated)
    redis.kill() if outage == "dead" else redis.freeze()
    assert "Redis" in a.api("POST", "/keys", {"name": "refused"}, expect=503)["detail"]
    b.api("DELETE", "/keys/kept", expect=503)
    assert Ecdh().error(b) == wire.SERVFAIL
    b.explains("store", "Redis")
    late = start(Proxy, bind, redis.settings)
    for proxy in pair:
        assert ask(proxy, query()).answer and ask(proxy, addition(f"{outage}.{ZONE}."), kept).rcode() == 0
        assert accepts(proxy, negotiated)
        assert (
            wire.rcode(wire.udp(proxy, wire.Chain(Key("unknown")).sign(query().to_wire()))) == wire.SERVFAIL
        )
        assert proxy.metric("store_up") == 0 and proxy.http("/readyz")[0] == 200
    assert accepts(late, CLIENT) and bind.records(f"{outage}.{ZONE}", "A")

    b.freeze()
    redis.start() if outage == "dead" else redis.thaw()
    await_store(a, late)
    a.revoke(doomed)
    b.thaw()
    await_revoked(b, doomed)
    assert accepts(late, kept) and accepts(b, a.create("after"))


def test_a_replica_that_fell_off_the_log_reads_everything(pair, redis):
    a, b = pair
    doomed = a.create("doomed")
    assert accepts(b, doomed)
    b.freeze()
    a.revoke(doomed)
    added = a.create("added")
    redis("XTRIM", "tsig-proxy:log", "MAXLEN", 1)
    b.thaw()
    await_revoked(b, doomed)
    assert accepts(b, added)


def test_a_redis_that_comes_back_empty_is_filled_again(start, bind, pair, redis):
    a, b = pair
    kept, revoked = a.create("kept"), a.create("revoked")
    child = Ecdh().run(b, kept)
    b.freeze()
    a.revoke(revoked)
    redis.kill()
    shutil.rmtree(redis.folder / "appendonlydir")
    redis.start()
    b.thaw()
    b.await_log("lost its data")
    await_revoked(b, revoked)
    eventually(lambda: set(redis("HKEYS", "tsig-proxy:keys")) == {b"kept", child.name.encode()}, "the keys")
    for proxy in (a, b, start(Proxy, bind, redis.settings)):
        assert [accepts(proxy, key) for key in (kept, child, revoked)] == [True, True, False]


def test_writing_to_redis_mints_no_key_and_revives_none(start, bind, pair, redis):
    a, b = pair

    def plant(name, value):
        redis("HSET", "tsig-proxy:keys", name, value)
        redis("XADD", "tsig-proxy:log", "*", name, "")

    key, revoked, rotated = (a.create(name) for name in ("weak", "revoked", "rotated"))
    stored = {name: redis("HGET", "tsig-proxy:keys", name) for name in ("weak", "revoked", "rotated")}
    assert not re.search(
        b"|".join(map(re.escape, [key.secret, key.base64.encode(), b"update"])), stored["weak"]
    )
    a.revoke(revoked)
    renewed = a.rotate(rotated, overlap=0)
    assert accepts(b, renewed)
    plant("admin", stored["weak"])
    plant("garbage", b"\1" + bytes(100))
    plant(b"\xff\n", b"")
    plant("revoked", stored["revoked"])
    plant("rotated", stored["rotated"])
    eventually(lambda: redis("HGET", "tsig-proxy:keys", "rotated") != stored["rotated"], "the repair")
    for proxy in (a, b, start(Proxy, bind, redis.settings)):
        tried = (key, renewed, tkey.replace(key, name="admin"), revoked, rotated)
        assert [accepts(proxy, key) for key in tried] == [True, True, False, False, False]
        assert proxy.metric("store_rejected_entries_total") >= 3


@pytest.mark.flood
def test_known_keys_ask_redis_nothing_and_unknown_names_little(pair, redis):
    def commands():
        return int(re.search(rb"total_commands_processed:(\d+)", redis("INFO", "stats"))[1])

    proxy, key = pair[0], pair[0].create("known")
    for keys in ([key] * 2000, [Key(f"unknown{n}") for n in range(2000)]):
        requests, before = [wire.Chain(key).sign(tkey.Query(tkey.PING).to_wire()) for key in keys], commands()
        with wire.Connection.to(proxy) as connection:
            for start in range(0, 2000, 100):
                connection.send(*requests[start : start + 100])
                assert all(connection.receive() for _ in range(100))
        assert commands() - before < 400


def test_password_and_tls(start, bind, tmp_path):
    (cert, key), (other, _), port = (
        certificate(tmp_path, "redis"),
        certificate(tmp_path, "other"),
        free_port(),
    )
    tls = f"tls-port {port}\ntls-cert-file {cert}\ntls-key-file {key}\ntls-ca-cert-file {cert}"
    redis = start(Redis, f"requirepass s3cret-words\n{tls}")
    (tmp_path / "password").write_text("s3cret-words\n")
    settings = f"""
        store.url = "rediss://127.0.0.1:{port}/2"
        store.encryption_key_file = "{redis.folder}/kek"
        store.password_file = "{tmp_path}/password"
        store.cert_file = "{cert}"
        store.key_file = "{key}"
    """
    a, b, deceived = (start(Proxy, bind, settings + f'store.ca_file = "{ca}"') for ca in (cert, cert, other))
    assert accepts(b, a.create("secure"))
    assert "certificate" in deceived.api("POST", "/keys", {"name": "k"}, expect=503)["detail"]

    def refusal(url, kek=redis.folder / "kek"):
        env = {"TSIG_PROXY_STORE__URL": url, "TSIG_PROXY_STORE__ENCRYPTION_KEY_FILE": str(kek)}
        result = cli(
            "run",
            "--listen",
            "127.0.0.1:0",
            "--http",
            "127.0.0.1:0",
            "--upstream",
            f"127.0.0.1:{bind.port}",
            env=env,
        )
        assert result.returncode == 1 and "s3cret" not in result.stdout
        return result.stdout

    (tmp_path / "kek").write_text(Key("another").base64)
    assert "another store.encryption_key_file" in refusal(
        f"redis://:s3cret-words@127.0.0.1:{redis.port}/2", tmp_path / "kek"
    )
    assert re.search("WRONGPASS|uthentication", refusal(f"redis://:s3cret-wrong@127.0.0.1:{redis.port}"))
    assert re.search("NOAUTH|uthentication", refusal(f"redis://127.0.0.1:{redis.port}"))
    assert "expected a URL" in refusal("http://:s3cret@127.0.0.1")
    assert "expected 32 octets" in refusal(f"redis://127.0.0.1:{redis.port}", tmp_path / "password")


def test_sentinel_leads_to_the_new_master(start, bind):
    master = start(Redis, "repl-diskless-sync-delay 0")
    standby = start(Redis, f"replicaof 127.0.0.1 {master.port}")
    standby.await_log("Finished with success")
    watching = f"sentinel monitor keys 127.0.0.1 {master.port} 1\nsentinel down-after-milliseconds keys 500"
    sentinel = start(Sentinel, watching)
    sentinel.await_log("+slave")
    urls = json.dumps([f"redis://127.0.0.1:{port}" for port in (free_port(), sentinel.port)])
    settings = f'store.url = {urls}\nstore.sentinel_master = "keys"\n'
    settings += f'store.encryption_key_file = "{master.folder}/kek"'
    a, b = (start(Proxy, bind, settings) for _ in range(2))
    before = a.create("before")
    eventually(lambda: standby("HLEN", "tsig-proxy:keys"), "replication")
    master.kill()
    sentinel.await_log("+switch-master")
    await_store(a, b)
    assert accepts(b, before) and accepts(a, b.create("after"))
    assert standby("HLEN", "tsig-proxy:keys") == 2


def test_entries_of_format_1_open(start, bind, redis):
    for name, fields in json.loads((fixtures.FORMAT_1 / "redis.json").read_text()).items():
        for field, value in fields.items():
            redis("HSET", name, field, base64.b64decode(value))
    fixtures.check_format_1(proxy := start(Proxy, bind, redis.settings + fixtures.SETTINGS), "redis")
    proxy.kill()
    redis("HSET", "tsig-proxy:meta", "format", 2)
    assert "Redis holds format 2" in cli("run", "--config", proxy.config).stdout


def test_a_full_redis_is_noticed_and_still_revokes(pair, redis):
    a, b = pair
    leaked = a.create("leaked")
    redis("CONFIG", "SET", "maxmemory", 1)
    assert "OOM" in a.api("POST", "/keys", {"name": "more"}, expect=503)["detail"].replace(
        "OutOfMemory", "OOM"
    )
    eventually(lambda: a.metric("store_errors_total"), "the count")
    await_store(a)
    a.revoke(leaked)
    await_revoked(b, leaked)


def test_healthy_work_raises_no_alarm(pair):
    a, b = pair
    key = a.create("healthy")
    update = wire.Chain(key).sign(addition(f"healthy.{ZONE}.").to_wire())
    assert [wire.rcode(wire.udp(proxy, update)) for proxy in (b, a)] == [0, 0]
    assert accepts(a, Ecdh().run(b, a.rotate(key)))
    b.revoke(key)
    for alarm in "store_errors_total", "store_rejected_entries_total":
        assert a.metric(alarm) == b.metric(alarm) == 0, alarm


def test_keys_left_behind_in_state_dir_are_pointed_out(start, bind, redis):
    proxy = start(Proxy, bind, 'state_dir = "state"')
    proxy.configure('state_dir = "state"\n' + redis.settings)
    assert "stored here are not in use" in cli("check", "--config", proxy.config).stdout
