"""Admin tokens that only read, or that are limited to some keys and zones."""

import json

import pytest
from lab import tkey, tokens
from lab.clients import addition, ask, nsupdate
from lab.keys import CLIENT, UPSTREAM, Key
from lab.process import eventually, run
from lab.servers import TOKEN, ZONE, Bind, Proxy, cli
from lab.sig0 import Pair
from lab.tkey import Ecdh, accepts
from lab.tokens import A, B, secret

TEAM = secret("team-a")
IN_A = [{"allow": ["update", "tkey"], "zones": [A]}]
BASE = 'state_dir = "state"\nkeys.backup_key_file = "backup"\n'
GRANTS = f"""
[[grant]]
identity = "{CLIENT.name}"
allow = ["update", "tkey"]
[[grant]]
identity = "team-a-wide*"
allow = ["update"]
zones = ["{B}"]
[[grant]]
identity = "team-a-*"
allow = ["tkey"]
[[grant]]
identity = "inside-*"
allow = ["update"]
zones = ["{A}"]
upstream_key = "{CLIENT.name}"
"""


@pytest.fixture(scope="module")
def bind(start_shared):
    zone = 'zone "{0}" {{ type primary; file "zone"; journal "{0}.jnl"; allow-update {{ key {1}; }}; }};'
    zones = "".join(zone.format(name, UPSTREAM.name).replace('"zone"', f'"{name}"') for name in (A, B))

    class TwoZones(Bind):
        def start(self):
            for name in A, B:
                (self.folder / name).write_text((self.folder / "zone").read_text())
            super().start()

    return start_shared(TwoZones, keys=[UPSTREAM], zones=zones)


def start_proxy(start, bind, settings=""):
    files = tokens.FILES | {"backup": CLIENT.base64}
    settings = BASE + settings + tokens.SETTINGS + GRANTS
    return start(Proxy, bind, settings, keys=[CLIENT, Key("team-a-file")], resign=True, files=files)


@pytest.fixture(scope="module")
def proxy(start_shared, bind):
    return start_proxy(start_shared, bind)


def names(proxy, token):
    return {key["name"] for key in proxy.api("GET", "/keys?limit=1000", token=token)["keys"]}


def test_a_team_cannot_take_the_name_of_a_sig0_key(start, bind, tmp_path):
    signer = Pair(tmp_path, "team-a-host")
    proxy = start_proxy(start, bind, f'keys.public_files = ["{signer.public_file}"]\n')
    problem = proxy.api("POST", "/keys", {"name": signer.name, "grants": IN_A}, expect=409, token=TEAM)
    assert "a SIG(0) key has this name" in problem["detail"]
    assert accepts(proxy, proxy.create("team-a-other", grants=IN_A, token=TEAM))


def test_a_team_makes_uses_rotates_and_revokes_its_own_key(proxy, bind):
    key = proxy.create("team-a-web", grants=IN_A, token=TEAM)
    assert nsupdate(proxy, f"update add www.{A} 60 A 192.0.2.1", key=key, zone=A).returncode == 0
    assert "REFUSED" in nsupdate(proxy, f"update add www.{B} 60 A 192.0.2.1", key=key, zone=B).stdout
    assert (bind.records(f"www.{A}", "A"), bind.records(f"www.{B}", "A")) == (["192.0.2.1"], [])
    proxy.api("POST", "/keys/team-a-web/rotate", token=TEAM)
    flags = "--url", f"127.0.0.1:{proxy.http_port}", "--token-file", proxy.folder / "team-a.token"
    assert cli("keys", "delete", key.name, *flags).returncode == 0 and not accepts(proxy, key)
    assert "403" in cli("keys", "add", "team-b-web", *flags).stdout
    lines = eventually(lambda: proxy.events(audit="admin", name=key.name)[2:], "the audit lines")
    assert {line["token"] for line in proxy.events(audit="admin", name=key.name)} == {"team-a"} and lines
    eventually(lambda: proxy.events(audit="admin", token="team-a", result="forbidden"), "the refusal's line")
    proxy.create("by-the-main-token")
    eventually(lambda: proxy.events(name="by-the-main-token", token="token_file"), "the main token's line")
    assert not [name for name in tokens.SCOPES if secret(name) in proxy.log]


@pytest.mark.parametrize(
    ("name", "grant", "field"),
    [
        ("team-b-x", {"zones": [A]}, "name"),
        ("x.team-a-x", {"zones": [A]}, "name"),
        (CLIENT.name, {"zones": [A]}, "name"),
        ("team-a-wide", {"zones": [A]}, "name"),
        ("team-a-x", {}, "grants[1].zones"),
        ("team-a-x", {"names": [f"*.{A}"]}, "grants[1].zones"),
        ("team-a-x", {"zones": [A, B]}, "grants[1].zones"),
        ("team-a-x", {"zones": [ZONE], "names": [f"*.{A}"]}, "grants[1].zones"),
        ("team-a-x", {"zones": [f"*.{ZONE}"]}, "grants[1].zones"),
        ("team-a-x", {"zones": ["a.*.test"]}, "grants[1].zones"),
        ("team-a-x", {"zones": [f"x{A}"]}, "grants[1].zones"),
        (f"team-a-x.{B}", {"zones": ["self"]}, "grants[1].zones"),
        ("team-a-x", {"allow": ["transfer", "tkey"]}, "grants[1].zones"),
        ("team-a-x", {"allow": ["recursion"], "zones": [A]}, "grants[1].allow"),
        ("team-a-x", {"allow": ["delegate"], "zones": [A]}, "grants[1].allow"),
        ("team-a-x", {"zones": [A], "upstream_key": CLIENT.name}, "grants[1].upstream_key"),
        ("team-a-x", {"zones": [A], "upstream_key": "no-such-key"}, "grants[1].upstream_key"),
    ],
)
def test_a_team_hands_out_no_right_outside_its_scope(proxy, name, grant, field):
    before, body = names(proxy, TOKEN), {"name": name, "grants": [*IN_A, {"allow": ["update"]} | grant]}
    assert proxy.api("POST", "/keys", body, expect=403, token=TEAM)["field"] == field
    assert names(proxy, TOKEN) == before


def test_rights_inside_the_scope_can_be_written_in_any_way(proxy):
    zones = [f"{A.upper()}.", f"x.{A}", f"*.x.{A}", "self"]
    grants = [{"allow": ["update", "transfer", "notify"], "zones": zones, "upstream_key": "team-a-file"}]
    proxy.create(f"TEAM-A-x.{A}.", grants=[*grants, {"allow": ["tkey"]}], token=TEAM)


def test_a_team_cannot_get_the_secret_of_a_key_with_more_rights(proxy):
    keys = proxy.create("team-a-by-admin"), proxy.create("team-a-wide-2", grants=IN_A)
    for key in keys:
        proxy.api("POST", f"/keys/{key.name}/rotate", {"overlap": 0}, expect=403, token=TEAM)
        assert accepts(proxy, key)
        proxy.api("DELETE", f"/keys/{key.name}", expect=204, token=TEAM)


def test_keys_outside_the_scope_are_neither_seen_nor_changed(proxy):
    theirs = proxy.create("team-b-web", grants=IN_A)
    for name in theirs.name, CLIENT.name, "team-b-none":
        problems = [
            proxy.api(method, f"/keys/{name}{rest}", expect=403, token=TEAM)["detail"]
            for method, rest in (("GET", ""), ("DELETE", ""), ("DELETE", "?hidden=true"), ("POST", "/rotate"))
        ]
        problems.append(
            proxy.api("GET", f"/explain?operation=query&identity={name}", None, 403, TEAM)["detail"]
        )
        assert all(problem.endswith("it is not among the token's keys") for problem in problems)
    proxy.api("GET", "/explain?operation=query", expect=403, token=TEAM)
    assert proxy.api("GET", "/explain?operation=query&identity=team-a-file", token=TEAM)["allowed"]
    assert accepts(proxy, theirs) and "team-a-file" in names(proxy, TEAM)
    assert all(name.startswith("team-a-") for name in names(proxy, TEAM))
    assert proxy.api("GET", "/keys?identity=*&search=team-b", token=TEAM) == {
        "keys": [],
        "next": None,
        "total": 0,
    }

    for key in theirs, Key("team-a-file"):
        ask(proxy, addition("x", zone=B), key)
    ask(proxy, addition("x", zone=B))
    eventually(lambda: proxy.events(cause="unsigned"), "the failures")
    seen = {failure["key"] for failure in proxy.api("GET", "/failures", token=TEAM)["failures"]}
    assert "team-a-file" in seen and all(name.startswith("team-a-") for name in seen)


def test_a_negotiated_key_belongs_to_its_maker_whatever_its_name(start, bind):
    proxy = start_proxy(start, bind)
    ours = Ecdh(name="elsewhere").run(proxy, Key("team-a-file"))
    theirs = Ecdh(name="team-a-lookalike").run(proxy, CLIENT)
    assert names(proxy, TEAM) == {"team-a-file", ours.name}
    proxy.api("DELETE", f"/keys/{theirs.name}", expect=403, token=TEAM)
    proxy.api("GET", f"/explain?operation=query&identity={theirs.name}", expect=403, token=TEAM)
    for key in ours, theirs:
        assert not accepts(proxy, Key(key.name))
    eventually(lambda: proxy.events(key=theirs.name, cause="wrong_secret"), "the failures")
    assert [failure["key"] for failure in proxy.api("GET", "/failures", token=TEAM)["failures"]] == [
        ours.name
    ]
    successor = Ecdh().run(proxy, theirs)
    assert tkey.delete(proxy, theirs, theirs) == 0
    proxy.api("DELETE", f"/keys/{theirs.name}", expect=403, token=TEAM)
    proxy.api("DELETE", f"/keys/{ours.name}", expect=204, token=TEAM)
    assert accepts(proxy, successor) and not accepts(proxy, ours)


def assert_only_ours_is_the_teams(proxy, ours, theirs):
    """Checks what the team's token learns about two keys that have been removed."""
    for key, shown, explained in (ours, 404, 200), (theirs, 403, 403):
        assert not accepts(proxy, key)
        eventually(lambda key=key: proxy.events(key=key.name), "the failure")
        proxy.api("GET", f"/keys/{key.name}", expect=shown, token=TEAM)
        proxy.api("GET", f"/explain?operation=query&identity={key.name}", expect=explained, token=TEAM)
    assert {line["key"] for line in proxy.api("GET", "/failures", token=TEAM)["failures"]} == {ours.name}


@pytest.mark.parametrize("removal", ["deleted", "revoked", "evicted", "expired"])
def test_a_removed_key_still_belongs_to_its_maker(start, bind, removal):
    settings = {"evicted": "limits.keys_per_identity = 1\n", "expired": 'tkey.max_lifetime = "2s"\n'}
    proxy = start_proxy(start, bind, settings.get(removal, ""))
    makers = Key("team-a-file"), CLIENT
    ours = Ecdh(name="elsewhere").run(proxy, makers[0])
    theirs = Ecdh(name="team-a-lookalike").run(proxy, makers[1])
    for key, maker in zip((ours, theirs), makers, strict=True):
        if removal == "deleted":
            assert tkey.delete(proxy, key, key) == 0
        elif removal == "revoked":
            proxy.revoke(key)
        elif removal == "evicted":
            Ecdh().run(proxy, maker)
        eventually(lambda key=key: key.name not in names(proxy, TOKEN), "the key's removal")
    assert_only_ours_is_the_teams(proxy, ours, theirs)
    if removal in ("deleted", "revoked"):
        proxy.restart()
        assert_only_ours_is_the_teams(proxy, ours, theirs)


def test_each_limit_holds_without_the_other(proxy):
    by_keys, by_zones = secret("by-keys"), secret("by-zones")
    proxy.create("team-a-anywhere", token=by_keys)
    for grant in {"allow": ["delegate"]}, {"allow": ["update"], "upstream_key": CLIENT.name}:
        proxy.api("POST", "/keys", {"name": "team-a-y", "grants": [grant]}, expect=403, token=by_keys)
    proxy.api("POST", "/keys", {"name": "inside-view"}, expect=403, token=by_zones)
    proxy.api("POST", "/keys", {"name": "large", "grants": IN_A * 26}, expect=400, token=by_zones)
    proxy.create("any-name", grants=IN_A, token=by_zones)
    for name in "team-a-anywhere", Ecdh().run(proxy).name:
        proxy.api("POST", f"/keys/{name}/rotate", expect=403, token=by_zones)
        proxy.api("DELETE", f"/keys/{name}", expect=403, token=by_zones)
    proxy.api("DELETE", "/keys/any-name", expect=204, token=by_zones)


@pytest.mark.parametrize("name", tokens.SCOPES)
def test_only_a_token_without_limits_takes_or_restores_a_backup(proxy, name):
    flags = "--url", f"127.0.0.1:{proxy.http_port}", "--token-file"
    backup = proxy.folder / "exported"
    assert cli("keys", "export", backup, *flags, proxy.folder / "token").returncode == 0
    for command, file in ("export", proxy.folder / "theirs"), ("import", backup):
        result = cli("keys", command, file, *flags, proxy.folder / f"{name}.token")
        assert result.returncode == 0 if name == "writer" else "403" in result.stdout, result.stdout


@pytest.mark.parametrize("name", ["reader", "team-a-reader"])
def test_a_reader_changes_nothing_by_any_route(proxy, name):
    key = proxy.create(f"team-a-for-{name}", grants=IN_A)
    for path, methods in json.loads(proxy.http("/openapi.json")[1])["paths"].items():
        for method in methods:
            url = path.replace("{name}", key.name) + (
                "?operation=query&identity=team-a-x" * ("explain" in path)
            )
            body = json.dumps({"name": "team-a-new"}) if (method, path) == ("post", "/v1/keys") else None
            response = proxy.request(method.upper(), url, body, secret(name))
            # An admin token is no workload's token.
            refusal = 401 if path == "/v1/exchange" else 403
            assert response.status == (200 if method == "get" and path != "/v1/backup" else refusal), url
            assert key.base64 not in response.text
    assert accepts(proxy, key) and "team-a-new" not in names(proxy, TOKEN)


def test_a_team_leaves_room_in_the_table_for_others(start, bind):
    proxy = start_proxy(start, bind, "limits.api_keys = 8\n")
    for number in range(4):
        proxy.create(f"team-a-{number}", grants=IN_A, token=TEAM)
    problem = proxy.api("POST", "/keys", {"name": "team-a-4"}, expect=507, token=TEAM)
    assert "share" in problem["detail"] and proxy.create("team-b-0")
    for number in range(4):
        proxy.revoke(Key(f"team-a-{number}"))
        proxy.create(f"elsewhere-{number}")
    assert proxy.create("in-zone-a", grants=IN_A, token=secret("by-zones"))


def test_tokens_reload_and_work_without_token_file(start, bind):
    proxy = start_proxy(start, bind)
    with proxy.reloading():
        (proxy.folder / "team-a.token").write_text(secret("renewed"))
    proxy.api("GET", "/keys", expect=401, token=TEAM)
    proxy.create("team-a-x", grants=IN_A, token=secret("renewed"))
    proxy.defaults["http.token_file"] = None
    with proxy.reloading():
        proxy.configure(BASE + tokens.entry("team-a", access="read") + GRANTS)
    proxy.api("DELETE", "/keys/team-a-x", expect=403, token=secret("renewed"))
    assert CLIENT.name in names(proxy, secret("renewed"))
    for token in TOKEN, secret("writer"):
        proxy.api("GET", "/keys", expect=401, token=token)


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        (tokens.entry("reader", file="writer.token"), "another token has this name"),
        (tokens.entry("token_file", file="writer.token"), "another token has this name"),
        (tokens.entry("copy", file="reader.token"), "the same token as reader"),
        (tokens.entry("a b", file="writer.token"), "letters, digits"),
        (tokens.entry("writer", access="all"), "expected one of read, write"),
        (tokens.entry("writer", keys=[]), "the list is empty"),
        (tokens.entry("writer", zones=["self"]), "self would limit nothing"),
        (tokens.entry("writer", names=["*.self"]), "self would limit nothing"),
        (tokens.entry("writer", zone=[A]), "did you mean zones?"),
        ('[[http.token]]\nname = "x"', "http.token.file: this setting is required"),
    ],
)
def test_a_bad_token_entry_is_an_error_with_its_line(tmp_path, entry, words):
    for name, text in (tokens.FILES | {"c.toml": tokens.entry("reader") + entry}).items():
        (tmp_path / name).write_text(text)
    result = cli("check", "--config", tmp_path / "c.toml")
    assert result.returncode == 1 and words in result.stdout and "c.toml:" in result.stdout, result.stdout


@pytest.mark.parametrize("name", ["token_file", "reader", "team-a", "by-zones"])
def test_schemathesis_finds_no_fault(start, bind, name):
    proxy = start_proxy(start, bind)
    proxy.create("team-a-own", grants=IN_A)
    others = proxy.create("team-b-theirs")
    # A new key has no revocation to delete.
    (proxy.folder / "schemathesis.toml").write_text(
        '[[operations]]\ninclude-path = "/v1/keys/{name}/revocation"\nphases.stateful.enabled = false\n'
    )
    result = run(
        *("schemathesis", "run", f"http://127.0.0.1:{proxy.http_port}/openapi.json"),
        *("--header", f"Authorization: Bearer {TOKEN if name == 'token_file' else secret(name)}"),
        # The document's types cannot say what makes a valid name or grant.
        *("--checks", "all", "--exclude-checks", "positive_data_acceptance"),
        *("--seed", 8945, "--max-examples", 15, "--generation-database", "none", "--no-color"),
        cwd=proxy.folder,
        timeout=220,
    )
    assert result.returncode == 0, result.stdout
    assert name == "token_file" or accepts(proxy, others)
