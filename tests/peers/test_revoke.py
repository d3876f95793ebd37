"""`keys revoke` stops any key, `keys edit` changes one, and `--replaces` gives an old key successors."""

import re
import signal
import socket
import time
from types import SimpleNamespace

import pytest
from lab import tokens, wire
from lab.clients import addition, ask, nsupdate, query
from lab.in_place import Interceptor, Named, Port53, simple
from lab.kerberos import REALM, Kdc
from lab.keys import CLIENT, UPSTREAM, Key
from lab.netns import SERVER
from lab.process import eventually
from lab.redis import Redis
from lab.servers import ZONE, Bind, Proxy, cli
from lab.sig0 import Pair
from lab.tkey import Ecdh, accepts

STATE = 'state_dir = "state"\n'
MD5, OTHER = Key("old", "hmac-md5"), Key("other")
REFUSED, BADKEY = "update failed: REFUSED", "update failed: NOTAUTH(BADKEY)"


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind, keys=[UPSTREAM])


@pytest.fixture
def add(site):
    """Has nsupdate add a record from the other host, and returns its last line, if it prints any."""

    def add(name, key, *args):
        with site.clients():
            change = f"update add {name}.{ZONE} 60 A 192.0.2.1"
            return (
                nsupdate(Port53, change, key=key, args=args, host=SERVER).stdout.strip().rpartition("\n")[2]
            )

    return add


def keys(proxy, *args, status=0):
    result = cli("keys", "--config", proxy.config, *args)
    assert result.returncode == status, result.stdout
    return result.stdout


def rcode(proxy, key):
    return wire.rcode(wire.udp(proxy, wire.Chain(key).sign(query().to_wire())))


def states(proxy):
    return {key["name"]: key["state"] for key in proxy.listing()}


def added(named):
    return {line.split()[2].split(".")[0] for line in named.changes()}


@pytest.mark.root
def test_keys_of_the_server_are_revoked_whatever_state_its_files_are_in(site, start, add):
    twin = Key("twin", secret=CLIENT.secret)
    named = start(Named, simple(keys=[CLIENT, MD5, OTHER, twin]))
    proxy = start(Interceptor, named, STATE)
    text = named.conf.read_text()
    named.conf.write_text(text + "zone {")
    eventually(lambda: not proxy.check("settings")["ok"], "the proxy to see the broken file")
    for key in CLIENT, MD5:
        printed = keys(proxy, "revoke", key.name, "--reason", "leaked")
        assert 'upstream.fail_closed = "signed"' in printed and "upstream.intercept_local = true" in printed
        assert ("keys revoke twin" in printed) == (key == CLIENT)
        assert add("udp", key) == add("tcp", key, "-v") == BADKEY
    assert add("other", OTHER) == "" and proxy.metric("failures_total", cause="revoked_key") == 4
    assert states(proxy) == {CLIENT.name: "revoked", "old": "revoked", "other": "active", "twin": "active"}
    assert proxy.events(audit="admin", action="revoke", reason="leaked")

    # BIND has not read these files, and still holds every old secret.
    new = Key(CLIENT.name, secret=b"a new secret for the name")
    for content in text.replace(CLIENT.statement, ""), text.replace(CLIENT.statement, new.statement):
        named.conf.write_text(content)
        proxy.restart()
        assert add("stale", CLIENT).startswith("update failed: NOTAUTH") and add("stale", MD5) == BADKEY
    named.kill()
    named.start()
    proxy.await_ready()
    assert add("new", new) == "" and states(proxy)[CLIENT.name] == "active"
    keys(proxy, "restore", MD5.name)
    assert add("restored", MD5) == "" and "404" in keys(proxy, "restore", MD5.name, status=1)
    assert added(named) == {"other", "new", "restored"}
    assert "check the spelling" in keys(proxy, "revoke", "misspelt")


@pytest.mark.root
def test_replacements_of_an_md5_key_have_its_rights_and_split_it(site, start, add):
    policy = f"update-policy {{ grant {MD5.name} subdomain apps.{ZONE}. A; grant other zonesub ANY; }};"
    named = start(Named, simple(keys=[MD5, OTHER], zone=policy))
    proxy = start(Interceptor, named, f'{STATE}upstream.key = "other"\n')
    reply = proxy.api("POST", "/keys", {"name": "whole", "replaces": MD5.name}, expect=201)
    whole = proxy._secret(reply)
    assert "while the proxy is down" in reply["warnings"][0] and reply["replaces"] == MD5.name
    part = proxy.create("part", replaces=MD5.name, grants=[{"allow": ["update"], "names": ["b.*"]}])
    keys(proxy, "revoke", MD5.name)
    proxy.restart()
    assert [add(name, whole) for name in ("a.apps", "mail")] == ["", REFUSED]
    assert [add(name, part) for name in ("b.apps", "c.apps", "b")] == ["", REFUSED, REFUSED]
    assert add("x.apps", MD5) == BADKEY and added(named) == {"a", "b"} and "key other" not in named.log
    proxy.api("POST", "/keys", {"name": "md5", "algorithm": "hmac-md5"}, expect=400)

    with proxy.reloading():
        proxy.configure(f'{STATE}[[grant]]\nidentity = "old"\nallow = ["update"]\nnames = ["d.*"]\n')
    assert [add(name, whole) for name in ("d.apps", "e.apps")] == ["", REFUSED] and add("b.apps", part) == ""
    assert proxy.api("GET", "/usage/old")["used_upstream"]
    proxy.stop()
    assert add("d.apps", whole) == BADKEY


def test_a_replacement_at_a_gate_keeps_to_the_old_keys_view(start):
    inner = Key("inner")
    bind = start(Bind, keys=[UPSTREAM, inner], acl="key inner")
    grant = f'[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["update"]\nupstream_key = "inner"\n'
    proxy = start(Proxy, bind, STATE + grant, keys=[CLIENT, inner], resign=True)
    for name, grants in ("inheriting", []), ("narrowed", [{"allow": ["update"]}]):
        assert (
            ask(proxy, addition(name), proxy.create(name, replaces=CLIENT.name, grants=grants)).rcode() == 0
        )
        assert bind.records(f"{name}.{ZONE}", "A")
    for old in "nobody", "narrowed":
        assert proxy.api("POST", "/keys", {"name": "x", "replaces": old}, expect=400)["field"] == "replaces"
    keys(proxy, "revoke", "nobody", status=1)


def test_signers_and_principals_are_revoked(start, bind, tmp_path):
    kdc, signer = start(Kdc), Pair(tmp_path, f"signer.{ZONE}")
    grants = "".join(f'[[grant]]\nidentity = "{glob}"\nallow = ["update"]\n' for glob in ("*", f"*@{REALM}"))
    proxy = start(Proxy, bind, f'{kdc.settings}keys.public_files = ["{signer.public_file}"]\n{grants}')
    clients = {
        f"signer.{ZONE}": {"args": ["-k", signer.private_file]},
        f"host/a.{ZONE}@{REALM}": {"args": ["-g"], "env": kdc.login(f"host/a.{ZONE}")},
    }
    for number, (name, client) in enumerate(clients.items()):
        owner = f"revoked{number}.{ZONE}"
        assert "after the proxy restarts" in keys(proxy, "revoke", name) and states(proxy)[name] == "revoked"
        assert nsupdate(proxy, f"update add {owner} 60 TXT x", **client).returncode != 0
        assert proxy.metric("failures_total", cause="revoked_key") > number and not bind.records(owner, "TXT")
        explained = cli("explain", "--config", proxy.config, "--identity", name, "query", ZONE)
        assert explained.returncode == 1 and "revoked_key" in explained.stdout
        keys(proxy, "restore", name)
        assert nsupdate(proxy, f"update add {owner} 60 TXT x", **client).returncode == 0


def test_a_revocation_reaches_every_replica_and_is_in_a_backup(start, bind, tmp_path):
    redis, files = start(Redis, "appendonly no"), {"backup": UPSTREAM.base64}
    backup = 'keys.backup_key_file = "backup"\n'
    a, b = (start(Proxy, bind, redis.settings + backup, keys=[CLIENT, OTHER], files=files) for _ in range(2))
    child = Ecdh().run(b)
    keys(a, "revoke", CLIENT.name)
    eventually(lambda: not accepts(b, CLIENT) and not accepts(b, child), "the other replica", 5)
    keys(a, "export", tmp_path / "backup")

    redis.kill()
    assert "this replica refuses the key now" in keys(a, "revoke", OTHER.name, status=1)
    assert not accepts(a, OTHER) and accepts(b, OTHER)
    redis.start()
    eventually(lambda: not accepts(b, OTHER), "the revocation to be saved")
    b.restart()
    assert not accepts(b, CLIENT) and not accepts(b, OTHER)

    fresh = start(Proxy, bind, STATE + backup, files=files)
    keys(fresh, "import", tmp_path / "backup")
    assert not accepts(fresh, CLIENT)
    keys(b, "restore", CLIENT.name)
    keys(b, "import", tmp_path / "backup")
    eventually(lambda: accepts(a, CLIENT), "the restoration", 5)
    assert accepts(b, CLIENT) and not accepts(a, child)


def test_a_revocation_binds_the_secret_of_an_api_key(start, bind):
    proxy = start(Proxy, bind, STATE)
    leaked = proxy.create("api")
    keys(proxy, "revoke", "api")
    rotated = proxy.rotate(leaked, overlap="1h")
    assert accepts(proxy, rotated) and not accepts(proxy, leaked) and states(proxy)["api"] == "active"
    keys(proxy, "revoke", "api")
    keys(proxy, "restore", "api")
    assert accepts(proxy, rotated) and not accepts(proxy, leaked)
    proxy.revoke(rotated)
    assert not accepts(proxy, proxy.create("api", secret=leaked.base64))


def test_an_edit_changes_grants_and_expiry_at_every_replica(start, bind):
    redis = start(Redis)
    a, b = (start(Proxy, bind, redis.settings) for _ in range(2))
    key = a.create("api", expires_in=4)
    child = Ecdh().run(a, key)
    keys(a, "edit", "api", "--allow", "update", "--names", f"edited.{ZONE}", "--expires-in", "never")
    assert b.api("GET", "/keys/api")["expiration"] is None
    assert [ask(b, addition("other"), signer).rcode() for signer in (key, child)] == [5, 5]
    time.sleep(5)
    b.restart()
    assert ask(b, addition("edited"), key).rcode() == 0
    b.api("PATCH", "/keys/api", {"expires_in": 1})
    eventually(lambda: not accepts(a, key), "the key to expire", 10)
    a.api("PATCH", f"/keys/{CLIENT.name}", {"expires_in": 1}, expect=409)
    a.api("PATCH", f"/keys/{Ecdh().run(a).name}", {"expires_in": 1}, expect=409)


def test_a_team_revokes_edits_and_replaces_only_its_own(start, bind):
    own_file = Key("team-a-file")
    proxy = start(Proxy, bind, STATE + tokens.SETTINGS, keys=[CLIENT, own_file], files=tokens.FILES)
    team, by_zones = ({"token": tokens.secret(name)} for name in ("team-a", "by-zones"))
    in_a, in_b = ([{"allow": ["update"], "zones": [zone]}] for zone in (tokens.A, tokens.B))
    own, foreign = proxy.create("team-a-web", grants=in_a, **team), proxy.create("team-b-web", grants=in_b)
    for name in CLIENT.name, foreign.name, "unknown":
        for caller in team, by_zones, {"token": tokens.secret("reader")}:
            proxy.api("PUT", f"/keys/{name}/revocation", expect=403, **caller)
    proxy.api("PATCH", f"/keys/{foreign.name}", {"grants": in_a}, expect=403, **by_zones)
    proxy.api("PATCH", f"/keys/{own.name}", {"grants": in_b}, expect=403, **team)
    for old, grants in (CLIENT.name, in_a), (own_file.name, []):
        proxy.api(
            "POST", "/keys", {"name": "team-a-2", "replaces": old, "grants": grants}, expect=403, **team
        )
    proxy.create("team-a-2", replaces=own_file.name, grants=in_a, **team)
    proxy.api("PATCH", "/keys/team-a-2", {"grants": []}, expect=403, **team)

    proxy.api("PUT", f"/keys/{own.name}/revocation", **team)
    proxy.api("DELETE", f"/keys/{own.name}/revocation", expect=204, **team)
    proxy.api("PUT", f"/keys/{own.name}/revocation", **team)
    proxy.api("PUT", f"/keys/{own.name}/revocation")
    proxy.api("DELETE", f"/keys/{own.name}/revocation", expect=403, **team)
    assert not accepts(proxy, own) and accepts(proxy, foreign) and accepts(proxy, CLIENT)


def test_a_successor_gets_an_upstream_key_only_where_the_old_key_would(start):
    inner, elsewhere, old = Key("inner"), Key("elsewhere"), Key("team-a-file")
    bind = start(Bind, keys=[UPSTREAM, inner, elsewhere], acl="key inner")
    grant = '[[grant]]\nidentity = "team-a-file"\nallow = ["update"]\nnames = ["{}"]\nupstream_key = "{}"\n'
    grants = grant.format("*.other.test", "elsewhere") + grant.format(f"one.{ZONE}", "inner")
    settings = STATE + tokens.SETTINGS + grants
    proxy = start(Proxy, bind, settings, keys=[old, inner, elsewhere], resign=True, files=tokens.FILES)
    new = proxy.create("team-a-new", replaces=old.name, token=tokens.secret("by-keys"))
    assert [ask(proxy, addition(name), new).rcode() for name in ("one", "mail")] == [0, 5]
    assert not bind.records(f"mail.{ZONE}", "A")


@pytest.mark.root
def test_a_team_at_its_limit_lifts_no_revocation_of_anothers(site, start):
    proxy = start(Interceptor, start(Named, simple()), STATE + tokens.SETTINGS, files=tokens.FILES)
    leaked, team = proxy.create("team-b-web"), tokens.secret("by-keys")
    keys(proxy, "revoke", leaked.name)
    proxy.revoke(leaked)
    for number in range(501):
        proxy.api("PUT", f"/keys/team-a-{number}/revocation", expect=200 if number < 500 else 507, token=team)
    proxy.create(leaked.name, secret=leaked.base64)
    assert states(proxy)[leaked.name] == "revoked"


def test_keys_that_the_server_has_negotiated_are_named_as_an_open_way(start, bind, tmp_path):
    (conf := tmp_path / "named.conf").write_text(f'options {{ tkey-dhkey "ns.test" 1; }}; {OTHER.statement}')
    proxy = start(Proxy, bind, f'upstream.named_conf = "{conf}"')
    assert "rndc tsig-delete" in keys(proxy, "revoke", OTHER.name)


def test_a_key_whose_name_looks_like_a_principal_is_revoked(start, bind):
    from_file = Key("dhcp@site1")
    proxy = start(Proxy, bind, STATE, keys=[from_file], resign=True)
    made = proxy.create("dhcp@site2")

    def rcode(key):
        return wire.rcode(wire.udp(proxy, wire.Chain(key).sign(addition("at").to_wire())))

    assert rcode(from_file) == rcode(made) == wire.NOERROR
    keys(proxy, "revoke", "dhcp@site1")
    assert r"revoke dhcp\064site2" in keys(proxy, "revoke", "dhcp@site2")
    keys(proxy, "revoke", r"dhcp\064site2")
    assert rcode(from_file) == rcode(made) == wire.NOTAUTH
    keys(proxy, "restore", "dhcp@site1")
    assert rcode(from_file) == wire.NOERROR


@pytest.mark.root
def test_a_stored_key_does_not_shield_the_servers_key_of_the_same_name(site, start, add):
    named = start(Named, simple(keys=[CLIENT, OTHER]))
    proxy = start(Interceptor, Port53, STATE + f'upstream.probe_zone = "{ZONE}"', keys=[CLIENT])
    proxy.create(OTHER.name)
    assert add("before", OTHER) == ""
    assert "local clients" in keys(proxy, "revoke", OTHER.name)
    assert add("after", OTHER) == BADKEY
    proxy.restart()
    assert add("after", OTHER) == BADKEY and not named.records(f"after.{ZONE}", "A")
    keys(proxy, "restore", OTHER.name)
    assert add("restored", OTHER) == ""


def test_a_new_api_key_under_a_revoked_name_gets_its_own_errors(start, bind):
    proxy = start(Proxy, bind, STATE, keys=[OTHER])
    keys(proxy, "revoke", OTHER.name)
    with proxy.reloading():
        (proxy.folder / "keys").write_text(CLIENT.statement)
    late = wire.Chain(proxy.create(OTHER.name)).sign(addition("late").to_wire(), skew=-1000)
    assert wire.split(wire.udp(proxy, late))[1].error == wire.BADTIME
    assert proxy.metric("failures_total", cause="revoked_key") == 0


def test_a_second_restore_does_not_bring_back_a_leaked_secret(start, bind):
    proxy = start(Proxy, bind, STATE)
    leaked = proxy.create("api")
    keys(proxy, "revoke", "api")
    new = proxy.rotate(leaked, overlap="1h")
    keys(proxy, "revoke", "api")
    keys(proxy, "restore", "api")
    keys(proxy, "restore", "api", status=1)
    assert accepts(proxy, new) and not accepts(proxy, leaked)
    proxy.rotate(new, overlap="0s")
    keys(proxy, "restore", "api")
    keys(proxy, "restore", "api", status=1)
    assert not accepts(proxy, leaked)


def test_the_trial_of_an_old_key_covers_its_successor_under_a_shared_grant(start, bind):
    shared = '[[grant]]\nidentity = "*"\nallow = ["update"]\n'
    trial = f'[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["update"]\nnames = ["only.{ZONE}"]\n'
    proxy = start(Proxy, bind, STATE + shared + trial + "enforce = false\n", resign=True)
    new = proxy.create("new", replaces=CLIENT.name, grants=[])
    assert [ask(proxy, addition(name), new).rcode() for name in ("only", "more")] == [0, 0]
    eventually(lambda: proxy.metric("would_refuse_total") == 1, "the trial's refusal", 5)


@pytest.mark.root
def test_a_successor_at_a_secondary_is_warned_of_the_primarys_proxy(site, start):
    secondary = 'zone "copy.test" { type secondary; primaries { 127.0.0.9; }; };'
    for statements, is_warned in [("", False), (secondary, True)]:
        named = start(Named, simple(statements=statements))
        proxy = start(Interceptor, named, STATE)
        assert ("secondary zones" in keys(proxy, "add", "new", "--replaces", CLIENT.name)) == is_warned
        proxy.stop()
        named.kill()


def test_a_passthrough_glob_does_not_turn_a_principal_into_a_key(start, bind):
    proxy = start(Proxy, bind, STATE + 'keys.passthrough = ["*"]')
    reply = proxy.api("PUT", f"/keys/alice@{REALM}/revocation", {})
    assert reply["name"] == f"alice@{REALM}" and "to stop the key of that name" in reply["warnings"][0]


def test_a_passthrough_key_with_a_principals_name_is_revoked_as_the_warning_says(start):
    key = Key("dhcp@site1")
    proxy = start(Proxy, start(Bind, keys=[key]), STATE + 'keys.passthrough = ["dhcp*"]')
    eventually(lambda: rcode(proxy, key) == wire.NOERROR, "the probe")
    keys(
        proxy,
        "revoke",
        re.search(r"to stop the key of that name, revoke (\S+)", keys(proxy, "revoke", key.name))[1],
    )
    assert rcode(proxy, key) == wire.NOTAUTH


@pytest.mark.root
def test_a_repeated_revocation_covers_a_servers_key_that_the_first_did_not(site, start, add):
    named = start(Named, simple(keys=[CLIENT, OTHER]))
    gate = start(Proxy, named, STATE)
    gate.create(OTHER.name)
    keys(gate, "revoke", OTHER.name)
    gate.kill()
    settings = f'state_dir = "{gate.folder}/state"\nupstream.probe_zone = "{ZONE}"'
    proxy = start(Interceptor, Port53, settings, keys=[CLIENT])
    assert add("before", OTHER) == ""
    keys(proxy, "revoke", OTHER.name)
    assert add("after", OTHER) == BADKEY


def test_a_replica_that_starts_while_redis_is_down_knows_what_is_revoked(start, bind):
    redis = start(Redis)
    a, b = (start(Proxy, bind, STATE + redis.settings, keys=[CLIENT, OTHER]) for _ in range(2))
    copies = [proxy.folder / "state/revoked" for proxy in (a, b)]
    keys(a, "revoke", CLIENT.name, "--reason", "leaked")
    eventually(lambda: all(copy.exists() for copy in copies), "the copies")
    assert copies[1].stat().st_mode & 0o777 == 0o600 and b"leaked" not in copies[1].read_bytes()
    redis.kill()
    for proxy in a, b:
        proxy.restart()
        assert not accepts(proxy, CLIENT) and accepts(proxy, OTHER)
        proxy.explains("revoked_key")

    # An order that Redis never got outlasts the only replica that knew of it.
    before = copies[1].read_bytes()
    keys(b, "revoke", OTHER.name, status=1)
    eventually(lambda: copies[1].read_bytes() != before, "the second order")
    b.kill()
    redis.start()
    eventually(lambda: a.metric("store_up") == 1, "the store")
    keys(a, "restore", CLIENT.name)
    child = Ecdh().run(a)
    b.start()
    eventually(lambda: not accepts(a, OTHER), "the order to be written back")
    assert all(accepts(proxy, key) for proxy in (a, b) for key in (CLIENT, child))


def test_a_copy_of_the_revocations_that_cannot_be_used_stops_nothing(start, bind):
    redis = start(Redis)
    proxy = start(Proxy, bind, STATE + redis.settings)
    keys(proxy, "revoke", CLIENT.name)
    eventually((proxy.folder / "state/revoked").exists, "the copy")
    proxy.kill()
    proxy.configure(f'{STATE}{redis.settings}store.prefix = "another:"\n')
    proxy.start()
    assert "for another store.prefix" in proxy.log and accepts(proxy, CLIENT)
    eventually(lambda: (proxy.folder / "state/revoked").stat().st_size < 100, "an empty copy")
    with proxy.reloading():
        proxy.configure(f'state_dir = "other"\n{redis.settings}store.prefix = "another:"\n')
    assert "state_dir has changed" in proxy.log and proxy.metric("reloads_total", result="success")

    blocked = start(Proxy, bind, 'state_dir = "file/state"\n' + redis.settings, files={"file": ""})
    blocked.await_log("cannot write")
    assert not accepts(blocked, CLIENT)


@pytest.mark.root
def test_a_replica_that_is_behind_takes_the_new_secret_of_a_revoked_key(site, start):
    redis, named = start(Redis), start(Named, simple())
    gate = start(Proxy, start(Bind), redis.settings)
    # Without named.conf, a revocation also covers any key of that name which the server may have.
    settings = f'{redis.settings}upstream.key = "{CLIENT.name}"\n'
    behind = start(Interceptor, SimpleNamespace(port=named.port), settings, keys=[CLIENT])
    key = gate.create("api", grants=[{"allow": ["update"]}])
    for _ in range(5):
        keys(behind, "revoke", key.name)
        with site.socket(socket.SOCK_DGRAM) as client:
            behind.process.send_signal(signal.SIGSTOP)
            key = gate.rotate(key, overlap=0)
            chain = wire.Chain(key)
            client.sendto(chain.sign(query().to_wire()), (SERVER, 53))
            behind.process.send_signal(signal.SIGCONT)
            assert wire.rcode(chain.verify(client.recv(512))) == wire.NOERROR


def test_a_new_secret_is_not_called_revoked_while_redis_is_down(start, bind):
    redis = start(Redis)
    earlier = start(Proxy, bind, redis.settings, keys=[OTHER])
    keys(earlier, "revoke", OTHER.name)
    earlier.kill()
    proxy = start(Proxy, bind, STATE + redis.settings)
    new = proxy.create(OTHER.name)
    redis.kill()
    proxy.restart()
    for key in new, OTHER:
        assert rcode(proxy, key) == wire.SERVFAIL
    assert proxy.metric("failures_total", cause="revoked_key") == 0
    redis.start()
    eventually(lambda: proxy.metric("store_up") == 1, "the store")
    assert accepts(proxy, new) and not accepts(proxy, OTHER)
