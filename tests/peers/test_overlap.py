"""A secret that changes in the server's key file, before and after the server reads that file again."""

import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from lab import wire
from lab.clients import addition, dig, nsupdate
from lab.in_place import Interceptor, Named, sender, simple
from lab.keys import CLIENT, UPSTREAM
from lab.netns import SERVER
from lab.process import Server, eventually
from lab.redis import Redis
from lab.servers import ZONE, Bind, Proxy
from lab.tkey import Ecdh, accepts
from lab.versions import BIND_VERSIONS

OVERLAP = 'keys.overlap = "1h"\n'
PORT_53 = Server(None, 53)
NEW = replace(CLIENT, secret=b"the secret that replaces the old")


def change_secret(file, old, new):
    file.write_text(file.read_text().replace(old.base64, new.base64))


def reconfigure(named):
    before = named.log.count(" running\n")
    named.process.send_signal(signal.SIGHUP)
    eventually(lambda: named.log.count(" running\n") > before, "BIND's reload")


def check_works(server, key, label, host="127.0.0.1"):
    """Updates, queries and transfers with stock clients, which verify each reply."""
    for transport, args in [("+notcp", []), ("+tcp", ["-v"])]:
        name = f"{label}{transport[1:]}.{ZONE}"
        result = nsupdate(server, f"update add {name} 60 A 192.0.2.1", key=key, args=args, host=host)
        assert result.returncode == 0, result.stdout
        assert "192.0.2.1" in dig(server, transport, name, key=key, host=host)
    assert name in dig(server, ZONE, "AXFR", key=key, host=host)


@pytest.fixture(params=["state_dir", "redis"])
def store(request, start):
    return start(Redis).settings if request.param == "redis" else 'state_dir = "state"\n'


@pytest.mark.root
@pytest.mark.parametrize("version", BIND_VERSIONS)
def test_in_place_both_secrets_work_whichever_the_server_holds_and_after_a_restart(
    site, start, store, version
):
    named = start(Named, simple(), version)
    proxy = start(Interceptor, named, OVERLAP + store)
    keys = [NEW, CLIENT, Ecdh().run(None, CLIENT, sender(site))]
    with proxy.reloading():
        change_secret(named.conf, CLIENT, NEW)
    keys.append(Ecdh().run(None, NEW, sender(site)))
    for phase, step in enumerate([lambda: None, proxy.restart, lambda: reconfigure(named), proxy.restart]):
        step()
        with site.clients():
            for number, key in enumerate(keys):
                check_works(PORT_53, key, f"p{phase}k{number}", SERVER)
    assert len(named.changes()) == 4 * len(keys) * 2
    assert CLIENT.base64 not in proxy.log and NEW.base64 not in proxy.log


@pytest.mark.root
def test_in_place_no_update_fails_while_the_server_changes_its_secret(site, start):
    named = start(Named, simple())
    proxy = start(Interceptor, named, OVERLAP)
    with proxy.reloading():
        change_secret(named.conf, CLIENT, NEW)

    def update(number):
        chain = wire.Chain([CLIENT, NEW][number % 2])
        reply = site.ask(chain.sign(addition(f"h{number}").to_wire()), tcp=number % 4 > 1)
        return wire.rcode(chain.verify(reply))

    with ThreadPoolExecutor(8) as pool:
        results = [pool.submit(update, number) for number in range(200)]
        results[20].result()
        reconfigure(named)
    assert {result.result() for result in results} == {0} and len(named.changes()) == 200


@pytest.mark.parametrize("version", BIND_VERSIONS)
def test_a_gate_signs_with_whichever_secret_of_the_upstream_key_the_server_holds(start, version):
    bind = start(Bind, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}", version=version)
    proxy, new = start(Proxy, bind, OVERLAP, resign=True), replace(UPSTREAM, secret=NEW.secret)
    with proxy.reloading():
        change_secret(proxy.folder / "keys", UPSTREAM, new)
    check_works(proxy, CLIENT, "before")
    change_secret(bind.folder / "named.conf", UPSTREAM, new)
    reconfigure(bind)
    check_works(proxy, CLIENT, "after")
    assert bind.records(ZONE, "SOA")[0].split()[2] == "5"


def rotated(start, settings):
    proxy = start(Proxy, start(Bind), OVERLAP + settings)
    with proxy.reloading():
        change_secret(proxy.folder / "keys", CLIENT, NEW)
    return proxy


def test_without_a_store_a_restart_ends_the_overlap(start):
    proxy = rotated(start, "")
    assert accepts(proxy, CLIENT)
    proxy.restart()
    assert accepts(proxy, NEW) and not accepts(proxy, CLIENT)


def test_a_restart_does_not_prolong_an_overlap_and_one_without_the_setting_ends_it(start, store):
    proxy = rotated(start, store)
    (before,) = proxy.api("GET", f"/keys/{CLIENT.name}")["overlaps"]
    proxy.kill()
    proxy.configure('keys.overlap = "2h"\n' + store)
    proxy.start()
    assert proxy.api("GET", f"/keys/{CLIENT.name}")["overlaps"] == [before]
    for settings in [store, OVERLAP + store]:
        proxy.kill()
        proxy.configure(settings)
        proxy.start()
        assert accepts(proxy, NEW) and not accepts(proxy, CLIENT)


def test_a_stored_overlap_counts_only_for_the_secret_that_it_led_to(start, store):
    proxy, third = rotated(start, store), replace(CLIENT, secret=b"a third secret, after a leak")
    proxy.kill()
    change_secret(proxy.folder / "keys", NEW, third)
    proxy.start()
    assert [accepts(proxy, key) for key in (CLIENT, NEW, third)] == [False, False, True]


def test_an_old_secret_leaves_the_file_when_its_key_does(start):
    proxy = rotated(start, 'state_dir = "state"')
    stored = (proxy.folder / "state" / "keys.redb").read_bytes
    assert CLIENT.base64.encode() in stored() and NEW.base64.encode() not in stored()
    with proxy.reloading():
        (proxy.folder / "keys").write_text(UPSTREAM.statement)
    eventually(lambda: CLIENT.base64.encode() not in stored(), "the secret's removal")


def test_redis_holds_an_overlap_sealed_for_new_replicas_and_gets_it_back_after_a_loss(start):
    redis = start(Redis)
    first = rotated(start, redis.settings)
    (sealed,) = redis("HVALS", "tsig-proxy:overlaps")
    assert CLIENT.base64.encode() not in sealed and CLIENT.secret not in sealed
    redis("FLUSHALL")
    eventually(lambda: redis("HLEN", "tsig-proxy:overlaps"), "the write-back")
    second = start(Proxy, first.upstream, OVERLAP + redis.settings, keys=[NEW])
    assert accepts(second, CLIENT) and accepts(second, NEW)
