"""Files that change under a running proxy."""

import itertools
import os
import signal
import socket
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest
from lab import wire
from lab.clients import addition, ask, nsupdate, query
from lab.egress import toward
from lab.keys import CLIENT, UPSTREAM, Key
from lab.load import meanwhile
from lab.process import eventually, free_port
from lab.redis import ENCRYPTION_KEY
from lab.scripted import Scripted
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


def including(start, bind, folder):
    """A proxy whose named.conf includes all of `folder`."""
    (folder / "first.conf").write_text(OTHER.statement)
    named_conf = {"named.conf": f'include "{folder}/*.conf";'}
    return start(Proxy, bind, 'upstream.named_conf = "named.conf"', files=named_conf)


def reading(start, bind, folder):
    """A proxy that takes all of `folder` for key files."""
    (folder / "first.conf").write_text(OTHER.statement)
    return start(Proxy, bind, f'keys.files = ["{folder}"]')


FOLDER_READERS = pytest.mark.parametrize("proxy_of", [including, reading])


def replace_file(path, text):
    path.with_name(".new").write_text(text)
    path.with_name(".new").rename(path)


@FOLDER_READERS
def test_a_folder_that_never_rests_is_reloaded(start, bind, tmp_path, proxy_of):
    proxy, numbers = proxy_of(start, bind, tmp_path), itertools.count()

    def churn():
        n = next(numbers)
        replace_file(tmp_path / f"{n}.conf", Key(f"key{n}").statement)
        replace_file(tmp_path / "first.conf", f"# {n}\n{OTHER.statement}")
        (tmp_path / f"{n - 10}.conf").unlink(missing_ok=True)
        time.sleep(0.02)

    with meanwhile(churn):
        for key in Key("added"), Key("later"):
            (tmp_path / f"{key.name}.conf").write_text(key.statement)
            eventually(lambda key=key: accepts(proxy, key), "the new key")
        assert accepts(proxy, OTHER) and proxy.metric("last_reload_successful")


@FOLDER_READERS
def test_a_file_that_is_still_being_written_is_not_taken(start, bind, tmp_path, proxy_of):
    """The file is valid at each moment, but the key that is in force comes last."""
    proxy = proxy_of(start, bind, tmp_path)
    child = Ecdh().run(proxy, OTHER) if proxy_of is reading else OTHER
    with open(tmp_path / "first.conf", "w", buffering=1) as file:
        with meanwhile(lambda: (file.write("# more\n"), time.sleep(0.01))):
            with proxy.reloading("failure"):
                proxy.process.send_signal(signal.SIGHUP)
            proxy.await_log("the file keeps changing")
            assert not proxy.metric("last_reload_successful") and accepts(proxy, OTHER)
            file.write(OTHER.statement + Key("added").statement)
    eventually(lambda: proxy.metric("last_reload_successful"), "the reload of the whole file")
    assert accepts(proxy, Key("added")) and accepts(proxy, child)


def test_a_change_without_a_notification_is_noticed(start, bind, tmp_path):
    """The kernel tells only the folder of the link that was written through, as with a bind mount."""
    proxy = start(Proxy, bind)
    os.link(proxy.folder / "keys", tmp_path / "link")
    with proxy.reloading():
        proxy.process.send_signal(signal.SIGHUP)
    for key in OTHER, RENEWED:
        (tmp_path / "link").write_text(key.statement)
        eventually(lambda key=key: accepts(proxy, key), "the new key")


@pytest.mark.root
@pytest.mark.parametrize("limit", ["max_inotify_instances", "max_inotify_watches"])
def test_changes_are_noticed_when_the_kernel_has_no_watch_left(start, bind, limit):
    class Limited(Proxy):
        def spawn(self, *command):
            """The limit is that of a new user namespace."""
            script = f'echo 0 > /proc/sys/user/{limit} && exec "$@"'
            super().spawn("unshare", "--map-root-user", "sh", "-c", script, "sh", *command)

    proxy = start(Limited, bind)
    proxy.await_log("the kernel will not report every change")
    write_keys(proxy, OTHER)
    assert accepts(proxy, OTHER) and proxy.log.count("the kernel will not") == 1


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
        proxy.configure(f'keys.public_files = ["{tmp_path}"]\n' + grant("b"))
    assert results() == [wire.REFUSED, 0, wire.REFUSED, 0]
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


def test_the_address_and_the_key_of_the_upstream_change_together_and_no_update_fails(start):
    other_key, names = Key("proxy-to-other"), itertools.count()
    old, new = (start(Bind, keys=[key], acl=f"key {key.name}") for key in (UPSTREAM, other_key))
    proxy = start(Proxy, old, keys=[CLIENT, other_key], resign=True)

    def update(tcp):
        assert ask(proxy, addition(f"h{next(names)}.{ZONE}."), CLIENT, tcp).rcode() == 0

    with meanwhile(lambda: update(False), lambda: update(False), lambda: update(True)) as counts:
        for server, key in [(new, other_key), (old, UPSTREAM), (new, other_key)]:
            with proxy.reloading():
                proxy.configure(f'upstream.address = "127.0.0.1:{server.port}"\nupstream.key = "{key.name}"')
    serials = [int(server.records(ZONE, "SOA")[0].split()[2]) - 1 for server in (old, new)]
    assert min(serials) > 0 and sum(serials) == sum(counts), "each update went to exactly one server"
    old.kill()
    assert nsupdate(proxy, f"update add last.{ZONE} 60 A 192.0.2.1", key=CLIENT).returncode == 0
    assert new.records(f"last.{ZONE}", "A") and proxy.http("/readyz")[0] == 200


@pytest.mark.parametrize(
    "reason, settings",
    [
        ("listen", 'listen = ["127.0.0.1:1"]'),
        ("workers", "workers = 2"),
        ("http.listen", 'http.listen = "127.0.0.1:1"'),
        ("state_dir", 'state_dir = "state"'),
        ("store", 'store.url = "redis://127.0.0.1:1"\nstore.encryption_key_file = "kek"'),
        ("upstream.client_address", 'upstream.client_address = "proxy-v2"'),
        ("upstream.authorizes", 'upstream.client_address = "proxy-v2"\nupstream.authorizes = true'),
        ("upstream.intercept", "upstream.intercept = true\nupstream.authorizes = false"),
        ("tsig.max_fudge", 'tsig.max_fudge = "1h"'),
        ("egress.listen", f'[[egress]]\nlisten = "127.0.0.1:TAKEN"\nserver = "::1"\nkey = "{CLIENT.name}"'),
        ("invalid", "workers = 0"),
    ],
)
def test_a_change_that_needs_a_restart_refuses_the_whole_reload(start, bind, reason, settings):
    proxy = start(Proxy, bind)
    (proxy.folder / "kek").write_text(ENCRYPTION_KEY)
    with proxy.reloading("failure"):
        proxy.configure("unsigned.query = []\n" + settings.replace("TAKEN", str(bind.port)))
    assert ask(proxy, query()).answer, "the rest of the change was not applied either"
    assert proxy.metric("last_reload_refused", reason=reason) == 1 and not proxy.metric(
        "last_reload_successful"
    )
    eventually(lambda: proxy.events(level="ERROR", reason=reason), "the reason in the log")
    with proxy.reloading():
        proxy.configure("unsigned.query = []")
    assert (
        ask(proxy, query()).rcode() == wire.REFUSED and "last_reload_refused" not in proxy.http("/metrics")[1]
    )


def test_timeouts_limits_the_log_and_new_egress_entries_are_applied_live(start, bind):
    proxy, door = (
        start(Proxy, start(Scripted, lambda request: []), resign=True),
        SimpleNamespace(port=free_port()),
    )
    entry = f'[[egress]]\nlisten = "127.0.0.1:{door.port}"\n' + toward(bind, UPSTREAM)
    with proxy.reloading():
        proxy.configure(
            'upstream.timeout = "100ms"\nlimits.tcp_idle = "200ms"\nlog.format = "text"\n' + entry
        )
    assert wire.rcode(wire.udp(proxy, wire.Chain(CLIENT).sign(query().to_wire()), timeout=5)) == wire.SERVFAIL
    with wire.Connection.to(proxy) as idle:
        assert idle.receive() is None
    proxy.await_log(" WARN upstream did not answer in time cause=upstream_timeout")
    assert ask(door, query()).answer


@pytest.mark.parametrize("setting", ["true", "false"])
def test_udp_segment_can_be_turned_off(start, bind, setting):
    """A socket that asks for UDP_GRO gets a segmented datagram as it was sent, in one piece."""
    udp_gro, proxy = 104, start(Proxy, bind)
    with proxy.reloading():
        proxy.configure(f"udp_segment = {setting}")
    # A worker takes up the setting only once its next sweep is due.
    time.sleep(1)
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_UDP, udp_gro, 1)
        sock.settimeout(10)
        sock.connect(("127.0.0.1", proxy.port))
        refused = addition(f"a.{ZONE}.").to_wire()
        length = len(wire.udp(proxy, refused))
        proxy.freeze()
        for _ in range(10):
            sock.send(refused)
        proxy.thaw()
        assert len(sock.recv(9999)) == (10 * length if setting == "true" else length)
