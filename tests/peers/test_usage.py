"""The record of what each key does: what it has, what it outlasts, and what it admits that it cannot know."""

import json
import time
import tomllib

import dns.name
import dns.update
import pytest
from lab import tokens, wire
from lab.clients import addition, ask, nsupdate, query
from lab.in_place import Interceptor, Named, Port53, simple
from lab.kerberos import REALM, Kdc
from lab.keys import CLIENT, UPSTREAM, Key
from lab.netns import CLIENT_HOST, SERVER
from lab.process import eventually
from lab.redis import Redis
from lab.servers import TOKEN, ZONE, Bind, Proxy, cli
from lab.sig0 import Pair
from lab.tkey import Ecdh, accepts

STATE = 'state_dir = "state"\n'
IDLE = Key("idle")


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind, keys=[UPSTREAM])


@pytest.fixture(params=["state_dir", "redis"])
def store(request, start):
    return STATE if request.param == "state_dir" else start(Redis).settings


def usage(proxy, name):
    return proxy.api("GET", f"/usage/{name}")


def unused(proxy, time):
    return [key["name"] for key in proxy.api("GET", f"/usage?unused={time}")["keys"]]


def command(proxy, *args):
    result = cli(*args, "--config", proxy.config)
    assert result.returncode == 0, result.stdout
    return result.stdout


def test_the_record_outlasts_a_stop_and_a_crash_and_has_the_gaps(start, bind, store):
    started = time.time()
    proxy = start(Proxy, bind, store, keys=[CLIENT, IDLE], resign=True)
    time.sleep(3)
    ask(proxy, addition("first"), Ecdh().run(proxy))
    proxy.process.terminate()
    assert proxy.process.wait(30) == 0
    time.sleep(2)
    proxy.start()
    assert [key["name"] for key in proxy.listing() if key["last_used"]] == [CLIENT.name, UPSTREAM.name]
    ask(proxy, addition("second", "TXT", "x"), CLIENT, source="127.0.0.2")
    # Nothing reads the record meanwhile, which would save it.
    time.sleep(8)
    proxy.restart()
    record = usage(proxy, CLIENT.name)
    assert record["counts"] == {"tkey": 1, "update": 2} and record["addresses"] == ["127.0.0.1", "127.0.0.2"]
    assert (record["names"], record["types"]) == ([f"first.{ZONE}", f"second.{ZONE}"], ["A", "TXT"])
    assert len(record["gaps"]) == 2 and record["since"] <= record["first_used"] <= record["gaps"][0]["from"]
    upstream = usage(proxy, UPSTREAM.name)
    assert (upstream["used_upstream"], upstream["requests"], record["used_upstream"]) == (True, 2, False)

    watched = record["watched_seconds"]
    assert unused(proxy, f"{watched}s") == [IDLE.name] and watched < time.time() - started - 1
    assert unused(proxy, "10m") == []
    proxy.create("new")
    with proxy.reloading(), open(proxy.folder / "keys", "a") as keys:
        keys.write(Key("added").statement)
    assert unused(proxy, f"{watched}s") == [IDLE.name]


def test_replicas_add_up_and_none_evicts_a_key_that_is_busy_at_another(start, bind):
    settings = start(Redis).settings + "limits.keys_per_identity = 3\n"
    a, b = (start(Proxy, bind, settings) for _ in range(2))
    busy = Ecdh().run(a)
    for round in range(6):
        ask(a, addition(f"a{round}"), busy)
        listed = lambda: b.api("GET", f"/keys/{busy.name}")["last_used"]  # noqa: E731
        eventually(listed, "the other replica to hear of the key", 10)
        ask(b, addition(f"b{round}"), Ecdh().run(b))
    assert accepts(a, busy) and accepts(b, busy) and b.metric("keys_removed_total", reason="evicted") == 4
    eventually(lambda: usage(a, CLIENT.name)["counts"]["update"] == 12, "both replicas' use", 20)
    assert usage(b, busy.name)["name"] == CLIENT.name and len(usage(b, CLIENT.name)["names"]) == 12


def test_use_waits_for_a_redis_that_is_down_and_one_that_is_emptied_says_so(start, bind):
    redis = start(Redis)
    proxy = start(Proxy, bind, redis.settings)
    since = proxy.api("GET", "/usage")["since"]
    redis.kill()
    ask(proxy, query(), CLIENT)
    proxy.api("GET", "/usage", expect=503)
    assert proxy.listing()[0]["last_used"]
    time.sleep(2)
    redis.start()
    eventually(lambda: proxy.request("GET", "/v1/usage", token=TOKEN).status == 200, "Redis")
    record = usage(proxy, CLIENT.name)
    assert (record["requests"], record["since"], record["gaps"]) == (1, since, [])
    assert not any(b"127.0.0.1" in value for value in redis("HVALS", "tsig-proxy:usage"))
    redis("FLUSHALL")
    assert usage(proxy, CLIENT.name)["since"] > since and unused(proxy, "2s") == []


def test_a_damaged_file_is_set_aside(start, bind):
    proxy = start(Proxy, bind, STATE)
    ask(proxy, query(), CLIENT)
    assert usage(proxy, CLIENT.name)["requests"] == 1
    proxy.kill()
    file = proxy.folder / "state/usage.redb"
    assert file.stat().st_mode & 0o777 == 0o600
    file.write_bytes(b"not a database" * 1000)
    proxy.start()
    assert usage(proxy, CLIENT.name)["requests"] == 0 and file.with_suffix(".damaged").exists()


def test_one_key_is_generalized_and_pushes_out_no_other(start, bind):
    proxy = start(Proxy, bind, keys=[CLIENT, IDLE])
    ask(proxy, addition("only"), IDLE)
    for host in range(1, 60):
        update = dns.update.UpdateMessage(ZONE)
        for number in range(20):
            update.delete(f"h{number}.n{host}.pool", "A")
        ask(proxy, update, CLIENT, tcp=True, source=f"127.0.1.{host}")
    busy = usage(proxy, CLIENT.name)
    assert busy["generalized"] == ["addresses", "names"] and len(busy["names"]) <= 64
    assert "generalized" in command(proxy, "keys", "usage", CLIENT.name)
    assert usage(proxy, IDLE.name)["names"] == [f"only.{ZONE}"]
    [grant] = tomllib.loads(text := command(proxy, "grants", "suggest", CLIENT.name))["grant"]
    assert (grant["names"], grant["from"]) == ([f"*.pool.{ZONE}"], ["127.0.1.0/24"]) and "at least" in text


def test_names_from_the_wire_stay_text_in_a_suggestion(start, bind):
    proxy = start(Proxy, bind)
    labels = [b'"]\nallow = ["transfer"] #', b"*", b"self", b"a.b\\", b"\x1b[2J\xff"]
    updates = [
        addition(dns.name.Name([label, f"n{number}".encode()]), "TXT", "x")
        for number, label in enumerate(labels)
    ]
    assert {ask(proxy, update, CLIENT).rcode() for update in updates} == {0}
    text = proxy.request("GET", f"/v1/usage/{CLIENT.name}/grants", token=TOKEN).text
    assert text.isascii() and text.replace("\n", "").isprintable()
    [grant] = tomllib.loads(text)["grant"]
    assert grant["allow"] == ["update"] and len(grant["names"]) == len(labels)
    with proxy.reloading():
        proxy.configure(text.replace("enforce = false\n", ""))
    for update in updates:
        update.id ^= 1
        update.add(update.update[0].name, 60, "TXT", "y")
        assert ask(proxy, update, CLIENT).rcode() == 0
    assert ask(proxy, addition("other.n1", "TXT", "x"), CLIENT).rcode() == 5


def test_signers_and_principals_have_records_and_hosts_share_a_grant(start, bind, tmp_path):
    kdc, signer = start(Kdc), Pair(tmp_path, f"signer.{ZONE}")
    grants = "".join(f'[[grant]]\nidentity = "{glob}"\nallow = ["update"]\n' for glob in ("*", f"*@{REALM}"))
    proxy = start(Proxy, bind, f'{kdc.settings}keys.public_files = ["{signer.public_file}"]\n{grants}')
    for host in "abc":
        change = f"update add {host}.{ZONE} 60 A 192.0.2.1"
        assert nsupdate(proxy, change, args=["-g"], env=kdc.login(f"host/{host}.{ZONE}")).returncode == 0
    assert nsupdate(proxy, f"update add x.{ZONE} 60 TXT x", args=["-k", signer.private_file]).returncode == 0
    pages = [proxy.api("GET", "/usage?limit=3")]
    pages.append(proxy.api("GET", f"/usage?limit=3&after={pages[0]['next']}"))
    assert [key["source"] for page in pages for key in page["keys"]] == ["file", *["principal"] * 3, "sig0"]
    assert pages[1]["next"] is None and pages[1]["keys"][1]["names"] == [f"x.{ZONE}"]
    [fleet] = tomllib.loads(command(proxy, "grants", "suggest", f"host/*@{REALM}"))["grant"]
    assert (fleet["identity"], fleet["names"]) == (f"host/*.{ZONE}@{REALM}", ["self"])


def test_a_team_sees_only_its_own_and_can_try_a_suggestion_on_its_key(start, bind):
    proxy = start(Proxy, bind, STATE + tokens.SETTINGS, files=tokens.FILES)
    team = {"token": tokens.secret("by-keys")}
    key = proxy.create("team-a-web", **team)
    ask(proxy, addition("web"), key)
    ask(proxy, query(), CLIENT)
    assert [key["name"] for key in proxy.api("GET", "/usage", **team)["keys"]] == [key.name]
    for path in (CLIENT.name, "nobody", f"{CLIENT.name}/grants"):
        proxy.api("GET", f"/usage/{path}", expect=403, **team)
    [suggestion] = proxy.api("GET", "/suggestions?format=json", **team)["suggestions"]
    proxy.api(
        "PATCH", f"/keys/{key.name}", {"grants": [{"allow": ["update"]}, *suggestion["grants"]]}, **team
    )
    proxy.restart()
    assert ask(proxy, addition("web"), key).rcode() == ask(proxy, addition("db"), key).rcode() == 0
    [group] = proxy.api("GET", "/would-refuse", **team)["failures"]
    assert (group["cause"], group["count"]) == ("name_not_granted", 1)
    explained = proxy.api(
        "GET", f"/explain?operation=update&identity={key.name}&name=db.{ZONE}&type=A", **team
    )
    assert explained["allowed"] and not explained["trial"]["allowed"]


@pytest.mark.root
def test_in_place_it_counts_what_the_server_accepts_and_names_its_blind_spots(site, start):
    md5, outbound = Key("old", "hmac-md5"), Key("to-secondary")
    statements = f"{outbound.statement} server 192.0.2.99 {{ keys {outbound.name}; }};"
    named = start(Named, simple(keys=[md5, IDLE], statements=statements))
    proxy = start(Interceptor, named, STATE)
    change = f"update add www.{ZONE} 60 A 192.0.2.1"
    with site.clients():
        assert nsupdate(
            Port53, change, key=Key(md5.name, md5.algorithm, b"wrong" * 4), host=SERVER
        ).returncode
        assert nsupdate(Port53, change, key=md5, host=SERVER).returncode == 0
        ask(Port53, query(), md5, host=SERVER)
    assert nsupdate(Port53, change, key=IDLE, host=SERVER).returncode == 0
    record = usage(proxy, md5.name)
    assert (record["source"], record["counts"]) == ("server", {"query": 1, "update": 1})
    assert record["addresses"] == [CLIENT_HOST] and record["named_at"][0]["place"].startswith(str(named.conf))
    assert any("local clients" in spot for spot in record["blind_spots"])
    assert "outbound" in usage(proxy, outbound.name)["unseen_use"]
    eventually(lambda: unused(proxy, "2s") == [IDLE.name, md5.name], "two seconds without a use", 10)
    listed = json.loads(command(proxy, "keys", "list", "--source", "server", "--json"))["keys"]
    assert [(key["name"], key["algorithm"], bool(key["last_used"])) for key in listed] == [
        ("old", "hmac-md5", True)
    ]


def enforce_suggestions(proxy, settings=""):
    text = command(proxy, "grants", "suggest").replace("enforce = false\n", "")
    with proxy.reloading():
        proxy.configure(settings + text)


def test_keys_that_split_a_shared_one_get_their_own_names_only(start, bind):
    shared = Key(f"hosts.{ZONE}")
    proxy = start(Proxy, bind, STATE, keys=[shared], resign=True)
    hosts = {
        host: proxy.create(f"{host}.{ZONE}", replaces=shared.name, grants=[]) for host in ("p", "q", "r")
    }
    assert not any(ask(proxy, addition(name), key).rcode() for name, key in [("www", shared), *hosts.items()])
    enforce_suggestions(proxy, STATE)
    for host, key in hosts.items():
        names = host, "www", "hosts"
        assert [ask(proxy, addition(name, data="192.0.2.2"), key).rcode() for name in names] == [0, 5, 5]


def test_an_api_key_tries_its_suggestion_and_keeps_its_rights(start, bind, tmp_path):
    proxy = start(Proxy, bind, STATE, resign=True)
    grants = [{"allow": ["update"], "names": [f"web.{ZONE}", f"db.{ZONE}"]}]
    for key in proxy.create("plain", grants=grants), proxy.create("new", grants=grants, replaces=CLIENT.name):
        ask(proxy, addition("web"), key)
        (tmp_path / "grants").write_text(command(proxy, "grants", "suggest", key.name, "--json"))
        command(proxy, "keys", "edit", key.name, "--grants-file", tmp_path / "grants")
        assert [ask(proxy, addition(name), key).rcode() for name in ("web", "db", "mail")] == [0, 0, 5]
    assert proxy.metric("would_refuse_total") == 4


def test_a_key_is_not_taken_for_older_than_it_is(start, bind, store):
    proxy = start(Proxy, bind, store, keys=[IDLE])
    ask(proxy, addition("stolen"), earlier := proxy.create("api"))
    eventually(lambda: IDLE.name in unused(proxy, "4s"), "four seconds without a use", 20)
    proxy.revoke(earlier)
    proxy.create("api")
    assert "an earlier key of the same name" in command(proxy, "grants", "suggest", "api")
    proxy.kill()
    with open(proxy.folder / "keys", "a") as keys:
        keys.write(Key("added").statement)
    proxy.start()
    assert unused(proxy, "4s") == [IDLE.name]


def test_a_token_without_keys_sees_the_use_only_of_what_it_could_have_made(start, bind):
    proxy = start(Proxy, bind, STATE + tokens.SETTINGS, files=tokens.FILES)
    team = {"token": tokens.secret("by-zones")}
    proxy.create("own", grants=[{"allow": ["update"], "zones": [tokens.A]}], **team)
    ask(proxy, addition("secret"), proxy.create("wide"))
    assert [key["name"] for key in proxy.api("GET", "/usage", **team)["keys"]] == ["own"]
    assert [it["identity"] for it in proxy.api("GET", "/suggestions?format=json", **team)["suggestions"]] == [
        "own"
    ]
    for name in "wide", CLIENT.name:
        proxy.api("GET", f"/usage/{name}", expect=403, **team)


def test_a_key_that_is_named_like_a_domain_above_its_zone_is_no_host(start, bind):
    proxy = start(Proxy, bind, keys=[key := Key("test")])
    ask(proxy, addition("www"), key)
    [grant] = tomllib.loads(command(proxy, "grants", "suggest", key.name))["grant"]
    assert (grant["names"], grant["from"]) == ([f"www.{ZONE}"], ["127.0.0.1"])


@pytest.mark.root
def test_a_sig0_that_nobody_has_verified_is_no_use(site, start, tmp_path):
    real = Pair(tmp_path, "signer.test")
    named = start(Named, simple(zone=f"allow-update {{ {CLIENT_HOST}; key signer.test; }};"))
    proxy = start(Interceptor, named, f'keys.public_files = ["{real.public_file}"]\n')
    for name in "signer.test", "nobody.test":
        for update in addition("forged"), dns.update.UpdateMessage(ZONE):
            assert site.ask(Pair(tmp_path, name).chain().sign(update.to_wire()), source=CLIENT_HOST)
    assert not any(key["requests"] for key in proxy.api("GET", "/usage")["keys"])


@pytest.mark.root
def test_a_suggestion_covers_a_query_whose_rd_cannot_be_cleared(site, start):
    md5, settings = Key("old", "hmac-md5"), 'unsigned.recursion = ["10.0.0.0/8"]\n'
    proxy = start(Interceptor, start(Named, simple(keys=[md5])), settings)

    def is_answered():
        return wire.rcode(site.ask(wire.Chain(md5).sign(query().to_wire()), source=CLIENT_HOST)) == 0

    eventually(is_answered, "the probe of the server")
    enforce_suggestions(proxy, settings)
    eventually(is_answered, "an answer under the grant")
