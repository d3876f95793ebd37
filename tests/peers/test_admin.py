"""The admin API and the `keys` command."""

import json
import socket
import subprocess
from dataclasses import replace

import pytest
from lab import tkey, wire
from lab.clients import addition, ask, nsupdate, query
from lab.keys import CLIENT, UPSTREAM, Key
from lab.load import meanwhile
from lab.process import eventually
from lab.redis import certificate
from lab.servers import TOKEN, ZONE, Bind, Proxy, cli
from lab.tkey import Ecdh, accepts
from openapi_spec_validator import validate

STORE = 'state_dir = "state/keys"\n'
FIELDS = {
    "name",
    "algorithm",
    "source",
    "identity",
    "state",
    "remote_address",
    "inception",
    "expiration",
    "last_used",
}


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}")


@pytest.fixture(scope="module")
def proxy(start_shared, bind):
    return start_shared(Proxy, bind, STORE + 'keys.passthrough = ["*.theirs"]', resign=True)


def test_a_key_is_made_used_shown_and_revoked(proxy, bind):
    grant = {
        "allow": ["update"],
        "zones": [ZONE],
        "names": [f"*.apps.{ZONE}"],
        "types": ["A"],
        "from": ["127.0.0.0/8"],
    }
    key = proxy.create("Apps.", algorithm="HMAC-SHA512", grants=[grant])
    assert (key.name, key.algorithm, len(key.secret)) == ("apps", "hmac-sha512", 64)
    assert proxy.api("GET", "/keys/APPS.")["last_used"] is None
    assert nsupdate(proxy, f"update add a.apps.{ZONE} 60 A 192.0.2.1", key=key).returncode == 0
    assert "REFUSED" in nsupdate(proxy, f"update add a.{ZONE} 60 A 192.0.2.1", key=key).stdout
    assert (bind.records(f"a.apps.{ZONE}", "A"), bind.records(f"a.{ZONE}", "A")) == (["192.0.2.1"], [])
    shown = proxy.api("GET", "/keys/apps")
    assert set(shown) == FIELDS | {"grants"} and shown["grants"] == [grant] and shown["last_used"]
    assert (shown["source"], shown["state"], shown["expiration"]) == ("api", "active", None)
    proxy.api("POST", "/keys", {"name": "APPS"}, expect=409)
    proxy.revoke(key)
    assert not accepts(proxy, key)
    for method, path in ("GET", ""), ("DELETE", ""), ("POST", "/rotate"):
        proxy.api(method, f"/keys/apps{path}", expect=404)
    latest = proxy.api("GET", "/failures")["failures"][0]
    assert (latest["key"], latest["cause"], latest["client"][:10]) == ("apps", "removed_key", "127.0.0.1:")


def test_a_key_without_grants_may_do_nothing_where_file_keys_may_do_all(proxy):
    key = proxy.create("bare", grants=None, secret=CLIENT.base64)
    assert key.secret == CLIENT.secret and ask(proxy, query(), key).answer
    assert ask(proxy, addition(f"bare.{ZONE}."), key).rcode() == wire.REFUSED
    assert Ecdh().error(proxy, key) == wire.REFUSED


def test_descendants_have_the_keys_grants_and_end_with_it(proxy):
    parent = proxy.create("parent", grants=[{"allow": ["update", "tkey"], "types": ["A"]}])
    child = Ecdh().run(proxy, parent)
    grandchild = Ecdh().run(proxy, child)
    assert ask(proxy, addition(f"heir.{ZONE}."), grandchild).rcode() == 0
    assert ask(proxy, addition(f"heir.{ZONE}.", "TXT", "x"), grandchild).rcode() == wire.REFUSED
    shown = proxy.api("GET", f"/keys/{child.name}")
    assert [shown[field] for field in ("source", "mode", "identity", "remote_address")] == [
        "tkey",
        "ecdh",
        "parent",
        "127.0.0.1",
    ]
    assert tkey.delete(proxy, parent, child) == wire.REFUSED
    proxy.api("POST", f"/keys/{child.name}/rotate", expect=409)
    sibling = Ecdh().run(proxy, parent)
    proxy.revoke(child)
    told = {tkey.exchange(proxy, query().to_wire(), sibling).name for _ in range(2)}
    assert child.name in told and not accepts(proxy, grandchild)
    proxy.revoke(parent)
    proxy.create("parent", secret=parent.base64)
    assert [accepts(proxy, key) for key in (parent, child, sibling)] == [True, False, False]
    assert [key["name"] for key in proxy.listing("identity=parent")] == ["parent"]


def test_a_key_expires_with_its_descendants(proxy):
    key, agreement = proxy.create("brief", expires_in=2), Ecdh()
    child = agreement.run(proxy, key)
    assert agreement.reply.tkey.expiration - agreement.reply.tkey.inception <= 3
    eventually(lambda: not accepts(proxy, key), "its expiry")
    assert not accepts(proxy, child) and accepts(proxy, proxy.create("brief", expires_in="90d"))


def test_rotation_overlaps_and_shows_who_lags(proxy):
    first = proxy.create("rotating")
    child, second = Ecdh().run(proxy, first), proxy.rotate(first, overlap="1h")
    assert proxy.api("GET", "/keys/rotating")["overlaps"][0]["last_used"] is None
    assert ask(proxy, query(), second).answer and ask(proxy, query(), first, source="127.0.0.7").answer
    (overlap,) = proxy.api("GET", "/keys/rotating")["overlaps"]
    assert overlap["clients"] == ["127.0.0.7"] and overlap["last_used"]
    assert proxy.metric("old_secret_requests_total", key="rotating") == 1
    assert [key["name"] for key in proxy.listing("state=rotating")] == ["rotating"]
    third = proxy.rotate(second, overlap=2)
    assert all(accepts(proxy, key) for key in (first, child, second, third))
    eventually(lambda: not accepts(proxy, first), "the overlap's end")
    assert [accepts(proxy, key) for key in (child, second, third)] == [False, False, True]
    fourth = proxy.rotate(third, overlap=0)
    assert not accepts(proxy, third) and accepts(proxy, fourth) and not proxy.listing("state=rotating")


def test_rotation_under_load_fails_no_query(start, bind):
    proxy = start(Proxy, bind, STORE + "workers = 2", resign=True)
    keys = [proxy.create("busy")]

    def client(tcp):
        assert ask(proxy, query(), keys[-1], tcp).answer

    with meanwhile(lambda: client(False), lambda: client(False), lambda: client(True)) as counts:
        for _ in range(30):
            before = list(counts)
            keys.append(proxy.rotate(keys[-1]))
            eventually(lambda: all(now > then for now, then in zip(counts, before, strict=True)), "progress")  # noqa: B023
    assert proxy.metric("failures_total") == 0


def test_revocation_reaches_an_open_connection(proxy):
    key = proxy.create("connected")
    with wire.Connection.to(proxy) as connection:

        def result():
            connection.send(wire.Chain(key).sign(query().to_wire()))
            return wire.rcode(connection.receive())

        assert result() == 0
        proxy.revoke(key)
        assert result() == wire.NOTAUTH


def grants(**fields):
    return {"name": "k", "grants": [{"allow": []}, {"allow": ["update"]} | fields]}


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({}, "missing field `name`"),
        ({"name": 7}, "name: invalid type"),
        ({"name": "a..b"}, "name: the name has an empty label"),
        ({"name": "a\nb"}, "name: "),
        ({"name": "."}, "name: "),
        ({"name": "k", "algoritm": "x"}, "unknown field `algoritm`"),
        ({"name": "k", "algorithm": "rot13"}, "algorithm: unknown algorithm"),
        ({"name": "k", "algorithm": "hmac-md5"}, "algorithm: hmac-md5 needs"),
        ({"name": "k", "secret": "not base64!"}, "secret: "),
        ({"name": "k", "secret": "c2hvcnQ="}, "secret: it is under 16 octets"),
        *(
            ({"name": "k", "expires_in": bad}, "expires_in: expected")
            for bad in (0, -1, 1.5, "soon", 2**63, [])
        ),
        (grants(allow=["root"]), "grants[1].allow[0]: expected one of"),
        (grants(zones=[]), "grants[1].zones: the list is empty"),
        (grants(names=["a", "b..c"]), "grants[1].names[1]: "),
        (grants(types=["ANY"]), "grants[1].types[0]: "),
        (grants(**{"from": ["10.0.0.1/8"]}), "grants[1].from[0]: it has host bits set"),
        (grants(upstream_key="absent"), "grants[1].upstream_key: "),
        (grants(zone=[ZONE]), "grants[1].zone: unknown field"),
        ('{"name": "k"', "not JSON"),
        ('{"name": "k"} x', "not JSON"),
        ('["k"]', "not a JSON object"),
        (b'{"name": "\xff"}', "not JSON"),
    ],
)
def test_bad_input_names_the_field_and_changes_nothing(proxy, body, words):
    assert words in proxy.api("POST", "/keys", body, expect=400)["detail"]
    proxy.api("GET", "/keys/k", expect=404)


def test_other_refusals(proxy):
    for method, path, body, status, words in [
        ("DELETE", f"/keys/{CLIENT.name}", None, 409, str(proxy.folder / "keys")),
        ("POST", f"/keys/{CLIENT.name}/rotate", None, 409, str(proxy.folder / "keys")),
        ("POST", "/keys", {"name": CLIENT.name.upper()}, 409, str(proxy.folder / "keys")),
        ("POST", "/keys", {"name": "a.theirs"}, 409, "keys.passthrough"),
        ("POST", "/keys", " " * 66000, 413, "64 KiB"),
        ("POST", "/keys/x/rotate", {"overlap": "ever"}, 400, "overlap: "),
        ("GET", "/keys/%ff", None, 400, "name: "),
        ("GET", "/keys?limit=0", None, 400, "limit: "),
        ("GET", "/keys?source=x", None, 400, "source: "),
        ("GET", "/keys?sorce=api", None, 400, "sorce: unknown parameter"),
        ("PUT", "/keys", None, 405, "method"),
        ("GET", "/nothing", None, 404, "route"),
    ]:
        assert words in proxy.api(method, path, body, expect=status)["detail"]
    assert accepts(proxy, CLIENT)


def test_every_v1_route_of_the_document_needs_the_token(proxy):
    document = json.loads(proxy.http("/openapi.json")[1])
    validate(document)
    routes = [(method.upper(), path) for path, methods in document["paths"].items() for method in methods]
    assert len(routes) == 23
    for method, path in routes:
        for token in (None, TOKEN[:-1], TOKEN + "x"):
            response = proxy.request(method, path.replace("{name}", "x"), token=token)
            assert response.status == (401 if path.startswith("/v1") else 200)
            assert response.status == 200 or response.getheader("WWW-Authenticate") == "Bearer"
    assert TOKEN[:-1] not in proxy.log


def test_without_a_token_or_a_store_the_reason_is_given(start, bind):
    proxy = start(Proxy, bind)
    assert "set state_dir or [store]" in proxy.api("POST", "/keys", {"name": "k"}, expect=503)["detail"]
    soft, revoked = Ecdh().run(proxy), Ecdh().run(proxy)
    proxy.revoke(revoked)
    assert accepts(proxy, soft) and not accepts(proxy, revoked)
    proxy.defaults["http.token_file"] = None
    proxy.configure("")
    proxy.restart()
    assert "http.token_file" in proxy.api("GET", "/keys", expect=403)["detail"] and not accepts(proxy, soft)


def test_the_api_is_bounded(start, bind):
    proxy = start(Proxy, bind, STORE + "limits.api_keys = 1")
    idle = [socket.create_connection(("127.0.0.1", proxy.http_port)) for _ in range(130)]
    idle[-1].sendall(
        f"POST /v1/keys HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: 9\r\n\r\n{{".encode()
    )
    proxy.create("one")
    assert "limits.api_keys" in proxy.api("POST", "/keys", {"name": "two"}, expect=507)["detail"]
    for sock in (idle[0], idle[-1]):
        sock.settimeout(30)
        assert sock.recv(1) == b""
    for sock in idle:
        sock.close()


def test_the_listing_pages_through_100000_keys_while_dns_goes_on(start, bind):
    keys = [Key(f"k{n:05}.test") for n in range(100_000)]
    proxy = start(Proxy, bind, keys=keys)
    proxy.keys = []
    with meanwhile(lambda: ask(proxy, query(), keys[-1])):
        listed = proxy.listing()
    assert [key["name"] for key in listed] == [key.name for key in keys]
    assert set(listed[0]) == FIELDS | {"file"} and len(proxy.api("GET", "/keys")["keys"]) == 100


def test_the_side_port_serves_tls_and_renews_its_certificate(start, bind, tmp_path):
    proxy = start(Proxy, bind)
    (first, first_key), (second, second_key) = certificate(tmp_path, "first"), certificate(tmp_path, "second")

    def lists(trusted):
        return CLIENT.name in cli("keys", "list", "--config", proxy.config, "--ca-file", trusted).stdout

    proxy.configure(f'http.tls_cert_file = "{first}"\nhttp.tls_key_file = "{first_key}"')
    eventually(lambda: lists(first), "TLS")
    url = f"https://127.0.0.1:{proxy.http_port}/healthz"
    assert subprocess.check_output(["curl", "-sS", "--noproxy", "*", "--cacert", first, url]) == b"ok\n"
    assert not lists(second)
    first.write_text(second.read_text())
    proxy.await_log("does not fit the certificate")
    first_key.write_text(second_key.read_text())
    eventually(lambda: lists(second), "the new certificate")


def test_the_keys_command(proxy, bind, tmp_path):
    def keys(*args, status=0):
        result = cli(
            "keys",
            *args,
            "--url",
            f"http://127.0.0.1:{proxy.http_port}",
            "--token-file",
            proxy.folder / "token",
        )
        assert result.returncode == status, result.stdout
        return result.stdout

    def updates(file):
        return (
            nsupdate(proxy, f"update add shell.{ZONE} 60 TXT {file}", args=["-k", tmp_path / file]).returncode
            == 0
        )

    (tmp_path / "old").write_text(
        keys("add", "host/shell", "--allow", "update", "--types", "TXT,A", "--expires-in", "1d")
    )
    assert updates("old")
    (tmp_path / "new").write_text(keys("rotate", "host/shell", "--overlap", "0s"))
    assert (
        updates("new") and not updates("old") and bind.records(f"shell.{ZONE}", "TXT") == ['"new"', '"old"']
    )
    header, row = keys("list", "--identity", "host/*").splitlines()
    assert header.split()[:3] == ["NAME", "ALGORITHM", "SOURCE"] and row.split()[:3] == [
        "host/shell",
        "hmac-sha256",
        "api",
    ]
    assert '"types":["TXT","A"]' in keys("show", "host/shell")
    assert json.loads(keys("list", "--json"))["keys"] == proxy.listing()
    assert "is revoked" in keys("delete", "host/shell") and not updates("new")
    assert "404" in keys("delete", "host/shell", status=1)
    (tmp_path / "secret").write_text(CLIENT.base64 + "\n")
    keys("add", "imported", "--secret-file", tmp_path / "secret")
    assert accepts(proxy, replace(CLIENT, name="imported"))
    assert "grants[0].allow[0]" in keys("add", "x", "--allow", "all", status=1)
    assert "--token-file" in cli("keys", "list").stdout
