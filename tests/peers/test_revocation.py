"""A revoked key stays revoked, and an update is applied once, whatever happens to Redis or Valkey."""

import json
import re
from pathlib import Path

import pytest
from lab import tkey, wire
from lab.clients import addition, query
from lab.keys import CLIENT, Key
from lab.load import meanwhile
from lab.process import eventually, free_port
from lab.redis import Redis, Sentinel, on_engine
from lab.servers import TOKEN, ZONE, Bind, Proxy, cli
from lab.tkey import Ecdh, ResolverAssigned, accepts
from lab.versions import ENGINES

SNAPSHOTS = "appendonly no\nrepl-diskless-sync-delay 0"
STORE_MANUAL = Path(__file__).parents[2] / "docs" / "store.md"


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind)


@pytest.fixture(params=ENGINES)
def start(request, start):
    return on_engine(start, request.param)


@pytest.fixture
def redis(start):
    """It saves only when it is told to."""
    return start(Redis, SNAPSHOTS)


@pytest.fixture
def pair(start, bind, redis):
    return [start(Proxy, bind, redis.settings) for _ in range(2)]


def crash(redis):
    redis.kill()
    redis.start()


def standby_of(start, primary):
    standby = start(Redis, f"{SNAPSHOTS}\nreplicaof 127.0.0.1 {primary.port}")
    standby.await_log("Finished with success")
    return standby


def through(sentinel, primary, login=""):
    return (
        f'store.url = "redis://{login}127.0.0.1:{sentinel.port}"\nstore.sentinel_master = "keys"\n'
        f'store.encryption_key_file = "{primary.folder}/kek"\n'
    )


def result(proxy, key):
    return wire.rcode(wire.udp(proxy, wire.Chain(key).sign(tkey.Query(tkey.PING).to_wire())))


def await_results(proxies, working, refused):
    expected = [0] * len(working) + [wire.NOTAUTH] * len(refused)
    for proxy in proxies:
        eventually(lambda: [result(proxy, key) for key in working + refused] == expected, "the keys")  # noqa: B023


def await_up(*proxies):
    for proxy in proxies:
        eventually(lambda: proxy.request("GET", "/v1/keys/none", None, TOKEN).status == 404, "the store")  # noqa: B023


class Replayable:
    """An update whose record is removed behind the proxies' backs, so that a replay would show."""

    def __init__(self, bind, proxy, label):
        self.bind, self.name = bind, f"{label}.{ZONE}"
        self.bytes = wire.Chain(CLIENT).sign(addition(f"{self.name}.").to_wire())
        assert wire.rcode(wire.tcp(proxy, self.bytes)) == 0 and bind.records(self.name, "A")
        removal = addition(f"{self.name}.")
        removal.delete(f"{self.name}.")
        assert wire.rcode(wire.tcp(bind, removal.to_wire())) == 0 and not bind.records(self.name, "A")

    def is_applied_by(self, proxy):
        assert wire.rcode(wire.tcp(proxy, self.bytes)) == 0
        return bool(self.bind.records(self.name, "A"))


def test_a_snapshot_brings_back_no_leaked_secret_and_loses_no_new_one(start, bind, pair, redis):
    a, b = pair
    leaked, rotated, deleted = a.create("remade"), a.create("rotated"), Ecdh().run(a)
    child = Ecdh().run(a, leaked)
    redis("SAVE")
    b.freeze()
    a.revoke(leaked)
    working = [a.create("remade"), a.rotate(rotated, overlap=0), a.create("new"), Ecdh().run(a)]
    assert tkey.delete(a, deleted, CLIENT) == 0
    crash(redis)
    b.thaw()
    await_results([a, b, start(Proxy, bind, redis.settings)], working, [leaked, child, rotated, deleted])


def test_a_revocation_outlasts_every_replica_that_saw_it(start, bind, pair, redis):
    a, b = pair
    leaked = a.create("leaked")
    assert accepts(b, leaked)
    redis("SAVE")
    a.revoke(leaked)
    await_results([b], [], [leaked])
    a.restart()
    b.restart()
    crash(redis)
    eventually(lambda: redis("HLEN", "tsig-proxy:revocations") == 1, "the write-back")
    await_results([a, b, start(Proxy, bind, redis.settings)], [], [leaked])


def test_rotations_on_either_side_of_a_failover_end_in_one_secret(start, bind, redis):
    standby = standby_of(start, redis)
    a = start(Proxy, bind, redis.settings)
    leaked = a.create("shared")
    eventually(lambda: standby("HLEN", "tsig-proxy:keys"), "replication")
    standby("REPLICAOF", "NO", "ONE")
    b = start(Proxy, bind, standby.settings)
    secrets = [a.rotate(leaked, overlap=0), b.rotate(leaked, overlap="1h")]
    redis("REPLICAOF", "127.0.0.1", standby.port)
    proxies = [a, b, start(Proxy, bind, standby.settings)]
    await_results(proxies, [], [leaked])
    accepted = lambda: {tuple(result(proxy, key) == 0 for key in secrets) for proxy in proxies}  # noqa: E731
    eventually(lambda: accepted() in ({(True, False)}, {(False, True)}), "one secret everywhere")
    a.await_log("only the later one works")


def test_a_full_redis_revokes_and_guards_while_a_client_negotiates(bind, pair, redis):
    a, b = pair
    keys = [a.create(f"leaked{n}") for n in range(20)]
    redis("CONFIG", "SET", "maxmemory", 1)
    with meanwhile(lambda: Ecdh().error(a)):
        eventually(lambda: a.metric("store_errors_total") > 10, "refused negotiations")
        rotated = a.rotate(keys[0], overlap=0)
        for key in keys[1:]:
            a.revoke(key)
        assert not Replayable(bind, a, "full").is_applied_by(b)
    await_results(pair, [rotated], keys)
    assert a.metric("store_up") == 1 and redis("KEYS", "*replay*")
    a.await_log("maxmemory")


def test_revoking_a_negotiated_key_ends_its_successors_alone(start, bind, pair, redis):
    a, b = pair
    line = [Ecdh().run(a)]
    for proxy in pair * 12:
        line.append(Ecdh().run(proxy, line[-1]))
    cousin = Ecdh().run(a, Ecdh().run(a, line[0]))
    redis("SAVE")
    a.revoke(line[20])
    await_results(pair, line[:20], line[20:])
    assert tkey.delete(b, line[3], line[3]) == 0 and accepts(b, line[4])
    b.revoke(line[3])
    await_results(pair, line[:3], line[3:])
    assert tkey.delete(b, line[2], line[2]) == 0
    b.api("DELETE", f"/keys/{line[2].name}", expect=404)
    a.revoke(line[1])
    crash(redis)
    await_results([a, b, start(Proxy, bind, redis.settings)], [line[0], cousin], line[1:])


def test_a_thief_gains_nothing_by_deleting_a_key_and_using_its_name_again(start, bind, redis):
    settings = redis.settings + 'tkey.modes = ["ecdh", "resolver-assigned"]\ntkey.key_wrap = ["aes"]'
    proxy = start(Proxy, bind, settings)
    stolen, honest = ResolverAssigned("aes").run(proxy, CLIENT), Ecdh().run(proxy)
    successor = Ecdh().run(proxy, stolen)
    assert tkey.delete(proxy, stolen, stolen) == 0
    decoy = ResolverAssigned("aes", successor, name=stolen.name).run(proxy, successor)
    assert decoy.name == stolen.name
    proxy.restart()
    proxy.revoke(stolen)
    await_results([proxy], [honest], [successor, decoy])


def test_a_proxy_that_was_led_to_a_primary_comes_back_when_its_own_server_is_promoted(start, bind, redis):
    standby = standby_of(start, redis)
    a = start(Proxy, bind, standby.settings)
    leaked = a.create("leaked")
    eventually(lambda: standby("HLEN", "tsig-proxy:keys"), "replication")
    standby("REPLICAOF", "NO", "ONE")
    start(Proxy, bind, standby.settings).revoke(leaked)
    await_results([a], [], [leaked])


def test_a_sentinel_that_names_a_dead_server_is_passed_over(start, bind, redis):
    sentinels = [
        start(Sentinel, f"sentinel monitor keys 127.0.0.1 {port} 1") for port in (free_port(), redis.port)
    ]
    urls = json.dumps([f"redis://127.0.0.1:{sentinel.port}" for sentinel in sentinels])
    proxy = start(Proxy, bind, re.sub('"redis://.*"', urls, through(sentinels[0], redis)))
    assert accepts(proxy, proxy.create("k"))


@pytest.mark.parametrize("loss", ["restart", "flush", "outage"])
def test_a_replay_at_another_replica_is_caught_after_a_loss(start, bind, loss):
    """No replica may subscribe, so each knows only of its own updates."""
    redis = start(Redis, f"{SNAPSHOTS}\nuser default on nopass ~* resetchannels +@all")
    a, b = (start(Proxy, bind, redis.settings) for _ in range(2))
    if loss == "outage":
        redis.kill()
    update = Replayable(bind, a, loss)
    {"restart": lambda: crash(redis), "flush": lambda: redis("FLUSHALL"), "outage": redis.start}[loss]()
    assert not update.is_applied_by(b)
    if loss == "outage":
        a.await_log("another replica may have seen")


def test_an_announced_answer_outlasts_its_replica_and_the_store(bind, pair, redis):
    a, b = pair
    update = Replayable(bind, a, "announced")
    assert accepts(b, a.create("later"))
    a.kill()
    redis.kill()
    assert not update.is_applied_by(b)


@pytest.mark.parametrize("way", ["direct", "sentinel", "by sentinel"])
def test_replicas_follow_a_failover(start, bind, redis, way):
    standby = standby_of(start, redis)
    sentinel = start(Sentinel, f"sentinel monitor keys 127.0.0.1 {redis.port} 1")
    settings = redis.settings if way == "direct" else through(sentinel, redis)
    a, b = (start(Proxy, bind, settings) for _ in range(2))
    before, leaked = Replayable(bind, a, "before"), a.create("leaked")
    if way == "by sentinel":
        sentinel.await_log("+slave")
        eventually(lambda: b"ok" in sentinel("SENTINEL", "REPLICAS", "keys")[0], "the standby's state")
        sentinel("SENTINEL", "FAILOVER", "keys")
        sentinel.await_log("+switch-master")
    else:
        redis("FAILOVER")
        eventually(lambda: standby("ROLE")[0] == b"master", "the failover")
    during = Replayable(bind, a, "during")
    assert not before.is_applied_by(b) and not during.is_applied_by(b)
    eventually(lambda: len(standby("KEYS", "*replay*")) == 2, "both claims at the new primary")
    await_up(a, b)
    a.revoke(leaked)
    await_results([a, b], [], [leaked])
    assert re.search("connects to the store again|has become the primary|store is down", a.log)


def test_without_redis_a_key_that_may_exist_gets_servfail(start, bind, redis):
    first = start(Proxy, bind, redis.settings)
    key, negotiated = first.create("exists"), Ecdh().run(first)
    redis("SAVE")
    redis.kill()
    late = start(Proxy, bind, redis.settings)
    for message in (query(), query(ZONE, "AXFR"), addition(f"a.{ZONE}."), tkey.Query(tkey.PING)):
        assert wire.rcode(wire.tcp(late, wire.Chain(key).sign(message.to_wire()))) == wire.SERVFAIL
    late.explains("store", "cannot ask the store")
    assert tkey.delete(late, negotiated, CLIENT) == wire.SERVFAIL
    assert not accepts(late, Key(CLIENT.name, secret=bytes(32)))
    redis.start()
    await_results([late], [key, negotiated], [Key("unknown")])


@pytest.mark.parametrize("policy", ["noeviction", "allkeys-lru", "volatile-ttl"])
def test_an_eviction_policy_is_pointed_out(start, bind, policy):
    redis = start(Redis, f"maxmemory-policy {policy}")
    proxy, evicts = start(Proxy, bind, redis.settings), policy != "noeviction"
    doctor = cli("doctor", "--config", proxy.config)
    assert doctor.returncode == evicts, doctor.stdout
    warning = f"eviction policy {policy}"
    assert (warning in doctor.stdout) == (warning in proxy.log) == evicts
    redis.kill()
    assert "fail" in cli("doctor", "--config", proxy.config).stdout.partition("the store cannot")[0][-8:]


@pytest.mark.parametrize("login", ["own", "shared"])
def test_the_documented_acls_are_enough(start, bind, tmp_path, login):
    rules = re.findall(r"(?m)^user (\S+) on >\S+ (.*)$", STORE_MANUAL.read_text())
    (user, server_rules), (watcher, sentinel_rules) = rules
    redis = start(Redis, f"{SNAPSHOTS}\nuser {user} on >s3cret {server_rules}")
    watcher, password = (watcher, "other") if login == "own" else (user, "s3cret")
    acl = f"user default off\nuser {watcher} on >{password} {sentinel_rules}"
    sentinel = start(Sentinel, f"sentinel monitor keys 127.0.0.1 {redis.port} 1\n{acl}")
    settings = through(sentinel, redis, f"{user}:s3cret@")
    if login == "own":
        refused = start(Proxy, bind)
        refused.kill()
        refused.configure(settings)
        assert re.search(
            "Sentinel: .*(WRONGPASS|uthentication)", cli("run", "--config", refused.config).stdout
        )
        (tmp_path / "password").write_text(password)
        settings += f'store.sentinel_username = "{watcher}"\n'
        settings += f"store.sentinel_password_file = {json.dumps(str(tmp_path / 'password'))}"
    a, b = (start(Proxy, bind, settings) for _ in range(2))
    key = a.create("k")
    b.revoke(b.rotate(key))
    assert not Replayable(bind, a, login).is_applied_by(b)
    assert cli("doctor", "--config", a.config).returncode == 0
    assert redis("ACL", "LOG") == [] and a.metric("store_errors_total") == 0


def test_a_removal_by_release_0_1_becomes_a_revocation(start, bind, pair, redis):
    """tests/endurance/test_upgrade.py does this with the release itself."""
    a, _ = pair
    leaked = a.create("leaked")
    redis("SAVE")
    redis("HDEL", "tsig-proxy:keys", "leaked")
    redis("XADD", "tsig-proxy:log", "*", "leaked", "revoked")
    eventually(lambda: redis("HLEN", "tsig-proxy:revocations") == 1, "the revocation")
    crash(redis)
    await_results([*pair, start(Proxy, bind, redis.settings)], [], [leaked])
