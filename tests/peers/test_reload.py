"""Files that change under a running proxy."""

import os
import signal
from dataclasses import replace

import pytest
from lab import wire
from lab.clients import addition, ask, query
from lab.keys import CLIENT, UPSTREAM, Key
from lab.load import meanwhile
from lab.process import eventually
from lab.servers import TOKEN, ZONE, Bind, Proxy, cli
from lab.sig0 import Pair
from lab.tkey import Ecdh, accepts

OTHER, RENEWED = Key("other"), replace(CLIENT, secret=b"n" * 32)


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind, keys=[UPSTREAM])


def write_keys(proxy, *keys, result="success"):
    with proxy.reloading(result):
        (proxy.folder / "keys").write_text("".join(getattr(key, "statement", key) for key in keys))


def test_keys_come_and_go_with_their_descendants_and_no_query_fails(start, bind):
    proxy = start(Proxy, bind, keys=[CLIENT, OTHER])
    child, steady = Ecdh().run(proxy), Ecdh().run(proxy, OTHER)
    with meanwhile(lambda: ask(proxy, query(), OTHER), lambda: ask(proxy, query(), steady, tcp=True)):
        write_keys(proxy, RENEWED, OTHER, Key("added"))
        assert [accepts(proxy, key) for key in (CLIENT, child, RENEWED, Key("added"))] == [
            False,
            False,
            True,
            True,
        ]
        eventually(lambda: proxy.metric("keys", source="tkey") == 1, "the sweep")
        write_keys(proxy, CLIENT, OTHER)
        assert [accepts(proxy, key) for key in (CLIENT, child, Key("added"))] == [True, False, False]


def test_a_file_key_overlaps_by_a_setting(start, bind):
    proxy = start(Proxy, bind, 'keys.overlap = "4s"', keys=[CLIENT, OTHER])
    child = Ecdh().run(proxy)
    write_keys(proxy, RENEWED)
    assert [accepts(proxy, key) for key in (CLIENT, child, RENEWED, OTHER)] == [True, True, True, False]
    assert proxy.api("GET", f"/keys/{CLIENT.name}")["overlaps"][0]["clients"] == ["127.0.0.1"]
    with proxy.reloading():
        proxy.process.send_signal(signal.SIGHUP)
    assert accepts(proxy, CLIENT) and proxy.metric("old_secret_requests_total", key=CLIENT.name) == 2
    eventually(lambda: not accepts(proxy, CLIENT), "the overlap's end")
    assert not accepts(proxy, child) and accepts(proxy, RENEWED)
    eventually(lambda: proxy.metric("keys", source="tkey") == 0, "the sweep")


def test_a_mounted_secret_is_swapped(start, bind, tmp_path):
    def publish(version, key):
        (tmp_path / version).mkdir()
        (tmp_path / version / "key").write_text(key.statement)
        os.utime(tmp_path / version / "key", (0, 0))
        (tmp_path / "..data_tmp").symlink_to(version)
        (tmp_path / "..data_tmp").rename(tmp_path / "..data")

    publish("..1", CLIENT)
    (tmp_path / "key").symlink_to("..data/key")
    proxy = start(Proxy, bind, f'keys.files = ["{tmp_path}"]')
    for version, old, new in ("..2", CLIENT, RENEWED), ("..3", RENEWED, CLIENT):
        with proxy.reloading():
            publish(version, new)
        assert accepts(proxy, new) and not accepts(proxy, old)


def test_a_bad_or_half_written_file_keeps_the_last_good_set(start, bind):
    proxy = start(Proxy, bind)
    for text, words in ("", "the file is empty"), (OTHER.statement + RENEWED.statement[:-20], "keys:2: "):
        write_keys(proxy, text, result="failure")
        proxy.await_log(words)
        assert (
            accepts(proxy, CLIENT)
            and not accepts(proxy, OTHER)
            and not proxy.metric("last_reload_successful")
        )
    with proxy.reloading("failure"):
        (proxy.folder / "keys").unlink()
    write_keys(proxy, OTHER)
    assert accepts(proxy, OTHER) and proxy.metric("last_reload_successful")
    with proxy.reloading("failure"):
        proxy.config.write_text("")
    assert accepts(proxy, OTHER) and RENEWED.base64[:20] not in proxy.log


def test_grants_unsigned_signers_and_the_token_reload(start, bind, tmp_path):
    grant = '[[grant]]\nidentity = "*"\nallow = ["update"]\nnames = ["{}.example.test"]\n'.format
    proxy, signer = start(Proxy, bind, grant("a")), Pair(tmp_path, "signer")

    def results():
        signed = [ask(proxy, addition(f"{host}.{ZONE}."), CLIENT).rcode() for host in "ab"]
        update = addition(f"b.{ZONE}.").to_wire()
        return [
            *signed,
            *(wire.rcode(wire.udp(proxy, request)) for request in (update, signer.chain().sign(update))),
        ]

    assert results() == [0, wire.REFUSED, wire.REFUSED, wire.REFUSED]
    with proxy.reloading():
        proxy.configure(f'keys.public_files = ["{tmp_path}"]\nworkers = 2\n' + grant("b"))
    assert results() == [wire.REFUSED, 0, wire.REFUSED, 0]
    proxy.await_log("only at a restart")
    with proxy.reloading():
        proxy.configure('unsigned.update = ["127.0.0.1"]\n' + grant("b"))
    assert results()[:3] == [wire.REFUSED, 0, 0]
    with proxy.reloading():
        (proxy.folder / "token").write_text("another-token-of-some-length\r\n")
    assert [
        proxy.request("GET", "/v1/keys", token=token).status
        for token in (TOKEN, "another-token-of-some-length")
    ] == [401, 200]
    with proxy.reloading("failure"):
        proxy.configure("")
    assert results()[0] == wire.REFUSED, "losing the last grant must not open everything"


def test_a_grant_whose_upstream_key_is_gone_borrows_no_other(start, bind):
    proxy = start(Proxy, bind, 'state_dir = "state"', keys=[OTHER], resign=True)
    key = proxy.create("scoped", grants=[{"allow": ["update"], "upstream_key": OTHER.name}])
    write_keys(proxy, UPSTREAM)
    assert ask(proxy, addition(f"borrowed.{ZONE}."), key).rcode() == wire.SERVFAIL
    proxy.explains("upstream_key_gone", OTHER.name)
    assert not bind.records(f"borrowed.{ZONE}", "A")


def test_an_emptied_configuration_opens_nothing(start, bind, tmp_path):
    (tmp_path / "keys").write_text(CLIENT.statement)
    proxy = start(Proxy, bind, "unsigned.query = []", env={"TSIG_PROXY_KEYS__FILES": f"{tmp_path}/keys"})
    with proxy.reloading("failure"):
        proxy.config.write_text("\n")
    assert ask(proxy, query()).rcode() == wire.REFUSED


def test_turning_md5_off_stops_the_keys_that_were_made_with_it(start, bind):
    settings = 'state_dir = "state"\nkeys.overlap = "1h"\n'
    old = replace(OTHER, algorithm="hmac-md5")
    proxy = start(Proxy, bind, settings + "keys.allow_md5 = true", keys=[old])
    keys = [old, proxy.create("stored", algorithm="hmac-md5")]
    write_keys(proxy, OTHER)
    assert all(accepts(proxy, key) for key in keys)
    with proxy.reloading():
        proxy.configure(settings)
    assert accepts(proxy, OTHER) and not any(accepts(proxy, key) for key in keys)
    proxy.explains("wrong_algorithm", "keys.allow_md5 is off")


def test_a_stored_key_that_a_file_hides_can_be_revoked(start, bind):
    proxy = start(Proxy, bind, 'state_dir = "state"')
    leaked = proxy.create(OTHER.name)
    child = Ecdh().run(proxy, leaked)
    write_keys(proxy, OTHER)
    proxy.await_log("keys delete --hidden")
    proxy.api("DELETE", f"/keys/{OTHER.name}", expect=409)
    proxy.api("DELETE", f"/keys/{OTHER.name}?hiden=true", expect=400)
    assert [accepts(proxy, key) for key in (OTHER, leaked, child)] == [True, False, True]
    assert cli("keys", "delete", OTHER.name, "--hidden", "--config", proxy.config).returncode == 0
    assert [accepts(proxy, key) for key in (OTHER, leaked, child)] == [True, False, False]
    write_keys(proxy, CLIENT)
    assert not accepts(proxy, leaked)
