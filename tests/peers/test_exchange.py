"""A workload's token buys a short-lived key, and grants keep negotiated keys short."""

import base64
import hashlib
import hmac
import json
import time
import tomllib
from datetime import datetime

import pytest
from lab import tokens
from lab.clients import addition, ask, nsupdate, query
from lab.in_place import Port53
from lab.issuer import AUDIENCE, NEW_KEY, Issuer, encode, public_jwk
from lab.keys import CLIENT, UPSTREAM, Key
from lab.netns import SERVER
from lab.process import eventually, run
from lab.recipes import GATE, Recipe, deploy
from lab.recipes import NEW_KEY as IN_PLACE
from lab.redis import Redis, certificate
from lab.servers import TOKEN, ZONE, Bind, Proxy, cli
from lab.tkey import Ecdh, accepts

WEB, DB = "system:serviceaccount:team-a:web", "system:serviceaccount:team-a:db"
REFUSED = 5


def grant(identity="system:serviceaccount:team-a:*", issuer="cluster", **fields):
    fields = {"issuer": issuer, "identity": identity, "allow": ["update", "tkey"]} | fields
    return "[[grant]]\n" + "".join(
        f"{key} = {json.dumps(value)}\n" for key, value in fields.items() if value is not None
    )


def buy(proxy, token, **body):
    return proxy._secret(proxy.api("POST", "/exchange", body, expect=201, token=token))


def refusal(proxy, token, expect=401, **body):
    return proxy.api("POST", "/exchange", body, expect=expect, token=token)["cause"]


def seconds_left(proxy, key):
    return (
        datetime.fromisoformat(proxy.api("GET", f"/keys/{key.name}")["expiration"]).timestamp() - time.time()
    )


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind, keys=[UPSTREAM])


@pytest.fixture
def issuer():
    with Issuer() as issuer:
        yield issuer


@pytest.mark.root
@pytest.mark.parametrize("mode", [IN_PLACE, GATE])
def test_the_guide(site, start, tmp_path, mode):
    with Issuer("ci").serve() as issuer:
        example = Recipe("Trust an issuer", page="workload-identity.md").example("toml")
        settings = example[example.index("[[issuer]]") :].replace(f"https://ci.{ZONE}", issuer.url)
        bind, proxy = deploy(start, mode, settings)
        (tmp_path / "bearer").write_text(
            f"Authorization: Bearer {issuer.token('repo:shop/site:ref:main', 3600)}"
        )
        command = Recipe("Buy a key", page="workload-identity.md").example("sh")
        reply = json.loads(
            run("sh", "-c", command.replace("9530", str(proxy.http_port)), cwd=tmp_path).stdout
        )
    assert (reply["issuer"], reply["identity"], reply["source"]) == (
        "ci",
        "repo:shop/site:ref:main",
        "exchange",
    )
    key = proxy._secret(reply)
    with site.clients():
        for name, status in ("pr1.preview", 0), ("www", 2):
            change = f"update add {name}.{ZONE} 60 A 192.0.2.1"
            assert nsupdate(Port53, change, key=key, host=SERVER).returncode == status
    assert bind.contents() == {"pr1.preview A"} and 590 < seconds_left(proxy, key) <= 600
    assert proxy.events(audit="exchange", identity="ci:repo:shop/site:ref:main", name=key.name)
    assert proxy.events(audit="update", identity="ci:repo:shop/site:ref:main", result="NOERROR")


def test_only_a_good_token_of_the_issuer_buys_a_key(start, bind, issuer, tmp_path):
    good = []
    for algorithm in NEW_KEY:
        issuer.rotate(algorithm)
        good.append(issuer.token(WEB, aud="tsig-proxy"))
    proxy = start(Proxy, bind, issuer.settings(tmp_path) + grant())
    assert all(accepts(proxy, buy(proxy, token)) for token in good)

    header, claims, _ = issuer.token(WEB).split(".")
    with_mac = f"{encode({'alg': 'HS256', 'kid': issuer.keys[-1][0]})}.{claims}"
    mac = hmac.digest(issuer.jwks().encode(), with_mac.encode(), hashlib.sha256)
    with Issuer(algorithm="EdDSA").serve() as forger:
        address, forger.url = forger.url, issuer.url
        own_keys = {"jku": f"{address}/jwks", "x5u": address, "jwk": public_jwk(forger.keys[0][2])}
        bad = {
            "token_malformed": [
                None,
                TOKEN,
                f"{encode({'alg': 'none'})}.{claims}.",
                f"{with_mac}.{encode(mac)}",
                issuer.token(WEB, exp=None),
                issuer.token(""),
                issuer.token("x" * 513),
                issuer.token(WEB, headers={"crit": ["exp"]}),
            ],
            "token_issuer": [issuer.token(WEB, iss=address), issuer.token(WEB, iss=issuer.url + "/")],
            "token_signature": [
                forger.token(WEB, headers=own_keys),
                forger.token(WEB, headers={"kid": issuer.keys[-1][0]}),
                f"{header}.{claims}.{issuer.token(DB).split('.')[2]}",
                f"{header}.{claims}.",
            ],
            "token_audience": [issuer.token(WEB, aud=aud) for aud in (None, [], ["other"], "tsig-proxy2")],
            "token_time": [issuer.token(WEB, lifetime=0), issuer.token(WEB, nbf=int(time.time()) + 300)],
        }
        for cause, examples in bad.items():
            assert [refusal(proxy, token) for token in examples] == [cause] * len(examples)
            assert proxy.explains(cause)["operation"] == "exchange"
        assert forger.requests == []
    proxy.api("GET", "/keys", expect=401, token=good[0])
    seen = proxy.log + proxy.http("/metrics")[1] + json.dumps(proxy.api("GET", "/failures"))
    assert not [part for token in good + bad["token_time"] for part in token.split(".") if part in seen]


def test_a_subject_has_only_its_issuers_grants_and_nobody_else_has_those(start, bind, issuer, tmp_path):
    other, namesakes = Issuer("ci", "https://ci.test"), [Key("web"), Key(r"cluster\058web")]
    grants = grant("web", names=[f"a.{ZONE}"]) + grant("*", None, names=[f"b.{ZONE}"])
    grants += grant("*@R", None) + grant("mail@*", "ci", names=[f"c.{ZONE}"])
    proxy = start(Proxy, bind, issuer.settings(tmp_path) + other.settings(tmp_path) + grants, keys=namesakes)

    def allowed(key):
        return [name for name in "abc" if ask(proxy, addition(name), key).rcode() == 0]

    assert allowed(buy(proxy, issuer.token("web"), name="mail")) == ["a"]
    assert allowed(buy(proxy, other.token("mail@R"))) == ["c"]
    assert [allowed(key) for key in namesakes] == [["b"], ["b"]]
    for token in other.token("web"), issuer.token("WEB"), issuer.token("*"), issuer.token("alice@R"):
        assert refusal(proxy, token, 403) == "no_grant"
    for name in "web", "mail":
        assert refusal(proxy, other.token("mail@R"), 409, name=name) == "tkey_name"


def test_a_key_ends_with_its_token_its_limits_its_grant_and_its_issuer(start, bind, issuer, tmp_path):
    entry = issuer.settings(tmp_path)
    kept = grant(CLIENT.name, None)
    proxy = start(Proxy, bind, entry + kept + grant() + grant(DB, max_lifetime="30s", renewable=False))
    brief = buy(proxy, issuer.token(WEB, 3), expires_in="1h")
    child = Ecdh().run(proxy, brief)
    limited, key = buy(proxy, issuer.token(DB)), buy(proxy, issuer.token(WEB), expires_in=100)
    assert 25 < seconds_left(proxy, limited) <= 30 and 95 < seconds_left(proxy, key) <= 100
    assert Ecdh().error(proxy, limited) == REFUSED
    eventually(lambda: not accepts(proxy, brief) and not accepts(proxy, child), "the token to expire", 6)
    with proxy.reloading():
        proxy.configure(entry + kept)
    assert ask(proxy, addition("a"), key).rcode() == REFUSED and refusal(proxy, issuer.token(WEB), 403)
    with proxy.reloading():
        proxy.configure(kept)
    assert not accepts(proxy, key)


def test_one_name_is_kept_across_renewals_replicas_and_restarts(start, bind, issuer, tmp_path):
    settings = start(Redis).settings + issuer.settings(tmp_path) + grant()
    a, b = (start(Proxy, bind, settings) for _ in range(2))
    first = buy(a, issuer.token(WEB), name="cert-manager", expires_in=5)
    second = buy(b, issuer.token(WEB), name="cert-manager")
    a.restart()
    assert first.name == second.name and all(accepts(it, key) for it in (a, b) for key in (first, second))
    assert refusal(a, issuer.token(DB), 409, name=first.name) == "tkey_name"
    eventually(lambda: not accepts(a, first) and not accepts(b, first), "the first secret to expire", 10)
    assert accepts(a, second) and accepts(b, second)


def test_discovery_follows_a_rotation_and_outlasts_an_outage(start, bind, issuer, tmp_path):
    cert, key = certificate(tmp_path, "issuer")
    own_token = tmp_path / "own.token"
    issuer.serve(cert, key, bearer=own_token.read_text)
    own_token.write_text(issuer.token("proxy"))
    # The entry has no url, so that is the one in the proxy's own token.
    entry = f'[[issuer]]\nname = "cluster"\naudience = "tsig-proxy"\ntoken_file = "{own_token}"\n'
    proxy = start(Proxy, bind, entry + grant())
    assert refusal(proxy, issuer.token(WEB), 503) == "issuer_unreachable" and not proxy.metric("issuer_up")
    with proxy.reloading():
        proxy.configure(f'{entry}ca_file = "{cert}"\n{grant()}')
    withdrawn = issuer.token(WEB)
    buy(proxy, withdrawn)

    own_token.write_text(issuer.token("proxy", jti="renewed"))
    issuer.keys.clear()
    issuer.rotate("RS256")
    buy(proxy, issuer.token(WEB))
    assert refusal(proxy, withdrawn) == "token_signature"

    issuer.is_down, before, began = True, len(issuer.requests), time.monotonic()
    assert {refusal(proxy, withdrawn) for _ in range(3)} == {"token_signature"}
    assert len(issuer.requests) - before <= 2 + time.monotonic() - began
    assert accepts(proxy, buy(proxy, issuer.token(WEB))) and not proxy.metric("issuer_up")
    assert own_token.read_text() not in proxy.log


def test_usage_suggestions_trials_revocation_and_explain_know_subjects(start, bind, issuer, tmp_path):
    team = tokens.entry("team", access="write", keys=["cluster:system:serviceaccount:team-a:w*"])
    settings = team + issuer.settings(tmp_path) + grant(max_lifetime="15m")
    proxy = start(Proxy, bind, settings, files={"team.token": tokens.secret("team")})
    key, others = buy(proxy, issuer.token(WEB)), buy(proxy, issuer.token(DB))
    ask(proxy, addition("web"), key)

    def command(*args):
        return cli(*args, "--config", proxy.config).stdout

    [usage] = proxy.api("GET", "/usage", token=tokens.secret("team"))["keys"]
    assert (usage["name"], usage["counts"]) == (f"cluster:{WEB}", {"exchange": 1, "update": 1})
    [suggested] = tomllib.loads(text := command("grants", "suggest", WEB))["grant"]
    assert (suggested["issuer"], suggested["identity"], suggested["max_lifetime"]) == ("cluster", WEB, "900s")
    with proxy.reloading():
        proxy.configure(settings + text)
    assert ask(proxy, addition("mail"), key).rcode() == 0
    eventually(lambda: proxy.events(would_refuse=True, identity=f"cluster:{WEB}"), "the line of the trial")
    explained = command("explain", "--identity", WEB, "update", f"mail.{ZONE}", "A")
    assert explained.startswith("allowed") and "would refuse" in explained

    proxy.api("PUT", f"/keys/{DB}/revocation", expect=403, token=tokens.secret("team"))
    proxy.api("PUT", f"/keys/{WEB}/revocation", token=tokens.secret("team"))
    assert not accepts(proxy, key) and refusal(proxy, issuer.token(WEB), 403) == "revoked_key"
    assert accepts(proxy, others) and "revoked_key" in command("explain", "--identity", WEB, "query", ZONE)
    command("keys", "restore", f"cluster:{WEB}")
    assert ask(proxy, query(), buy(proxy, issuer.token(WEB))).rcode() == 0 and not accepts(proxy, key)


def test_the_exchange_has_a_rate(start, bind, issuer, tmp_path):
    proxy = start(Proxy, bind, "limits.negotiation_rate = 4\n" + issuer.settings(tmp_path) + grant("*"))
    statuses = [proxy.request("POST", "/v1/exchange", token=issuer.token(f"a:{n}")).status for n in range(40)]
    assert set(statuses) == {201, 429} and proxy.explains("rate_limited")


def test_a_stolen_key_cannot_outlive_a_grant_that_keeps_keys_short(start, bind):
    recipe = Recipe("Keys that stay short", "updater", page="tkey.md")
    lax = 'state_dir = "state"\n' + grant("updater", None)
    proxy = start(Proxy, bind, lax, keys=[recipe.key])
    earlier = Ecdh().run(proxy, recipe.key)
    with proxy.reloading():
        proxy.configure(lax + recipe.example("toml"))
    stolen = Ecdh(lifetime=86400).run(proxy, recipe.key)
    assert 890 < seconds_left(proxy, stolen) <= 900
    assert Ecdh().error(proxy, stolen) == Ecdh().error(proxy, earlier) == REFUSED
    proxy.explains("not_renewable")
    api_key = proxy.create("api", grants=[{"allow": ["tkey"], "renewable": False, "max_lifetime": "1m"}])
    proxy.configure(lax)
    proxy.restart()
    assert Ecdh().error(proxy, stolen) == REFUSED and accepts(proxy, Ecdh().run(proxy, earlier))
    of_api_key = Ecdh().run(proxy, api_key)
    assert seconds_left(proxy, of_api_key) <= 60 and Ecdh().error(proxy, of_api_key) == REFUSED


@pytest.mark.parametrize(
    "settings, words",
    [
        ('[[issuer]]\nname = "a"\nurl = "http://a.test"\naudience = "b"', "https://"),
        ('[[issuer]]\nname = "a"\nurl = "https://a.test"', "audience"),
        ('[[issuer]]\nname = "a:b"\nurl = "https://a.test"\naudience = "b"', "issuer.name"),
        ('[[issuer]]\nname = "a"\nurl = "x"\naudience = "b"\njwks_file = "secret.jwks"', "no public key"),
        (grant(), "no [[issuer]] has this name"),
        (grant("a", None, max_lifetime="15"), "grant.max_lifetime"),
    ],
)
def test_bad_settings_name_their_fault(tmp_path, settings, words):
    (tmp_path / "secret.jwks").write_text(json.dumps({"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}))
    (tmp_path / "c.toml").write_text(settings)
    result = cli("check", "--config", tmp_path / "c.toml")
    assert result.returncode == 1 and words in result.stdout, result.stdout


def test_each_secret_of_a_name_lasts_until_its_own_end(start, bind, issuer, tmp_path):
    proxy = start(Proxy, bind, 'state_dir = "state"\n' + issuer.settings(tmp_path) + grant())
    long, short = (buy(proxy, issuer.token(WEB, seconds), name="cm") for seconds in (600, 5))
    child = Ecdh().run(proxy, short)
    assert accepts(proxy, short) and seconds_left(proxy, child) <= 5
    eventually(lambda: not accepts(proxy, short), "the short secret to end", 10)
    assert refusal(proxy, issuer.token(DB), 409, name="cm") == "tkey_name"
    # The answers to these renewals may all have been lost.
    later = [buy(proxy, issuer.token(WEB), name="cm") for _ in range(7)]
    proxy.restart()
    assert [accepts(proxy, key) for key in (long, *later)] == [True] * 2 + [False] * 3 + [True] * 3


def test_every_grant_of_a_subject_limits_what_its_key_negotiates(start, bind, issuer, tmp_path):
    settings = issuer.settings(tmp_path) + grant("*", allow=["tkey"])
    proxy = start(Proxy, bind, settings + grant(WEB, allow=["update"], max_lifetime="1m"))
    key = buy(proxy, issuer.token(WEB, 3600))
    assert seconds_left(proxy, Ecdh(lifetime=86400).run(proxy, key)) <= 60
    with proxy.reloading():
        proxy.configure(settings + grant(WEB, allow=["update"], renewable=False))
    assert Ecdh().error(proxy, key) == REFUSED


def test_revoking_what_is_no_subject_never_passes_in_silence(start, bind, issuer, tmp_path):
    odd = Key("dhcp:1")
    proxy = start(Proxy, bind, issuer.settings(tmp_path) + grant(), keys=[odd])
    key = buy(proxy, issuer.token(WEB))
    for typed, status, words in [
        ("cluster:system:serviceaccount:team-a:*", 1, "a glob cannot be revoked"),
        (f"clustr:{WEB}", 1, "there is no key"),
        (f"cluster:{WEB}x", 0, "check the spelling"),
        (odd.name, 0, "is revoked"),
    ]:
        result = cli("keys", "revoke", "--config", proxy.config, typed)
        assert result.returncode == status and words in result.stdout, result.stdout
    assert accepts(proxy, key) and not accepts(proxy, odd)


def test_an_rsa_modulus_may_begin_with_a_zero(start, bind, tmp_path):
    issuer = Issuer(algorithm="RS256")
    settings, [jwk] = issuer.settings(tmp_path), json.loads(issuer.jwks())["keys"]
    jwk["n"] = encode(b"\0" + base64.urlsafe_b64decode(jwk["n"] + "=="))
    (tmp_path / "cluster.jwks").write_text(json.dumps({"keys": [jwk]}))
    proxy = start(Proxy, bind, settings + grant())
    assert accepts(proxy, buy(proxy, issuer.token(WEB)))


def test_subjects_that_are_urls_have_a_share_each(start, bind, issuer, tmp_path):
    proxy = start(Proxy, bind, "limits.negotiated_keys = 8\n" + issuer.settings(tmp_path) + grant("*"))
    subjects = ["spiffe://td/ns/a/sa/x"] * 8 + ["spiffe://td/ns/b/sa/y"]
    statuses = [proxy.request("POST", "/v1/exchange", token=issuer.token(it)).status for it in subjects]
    assert statuses[-1] == 201


@pytest.mark.parametrize("lifetime", [600, 7200])
def test_a_renewal_has_nothing_to_do_with_the_revoked_key_before_it(start, bind, issuer, tmp_path, lifetime):
    proxy = start(Proxy, bind, 'state_dir = "state"\n' + issuer.settings(tmp_path) + grant())
    leaked = buy(proxy, issuer.token(WEB, 3600), name="fixed")
    proxy.api("PUT", "/keys/fixed/revocation", {})
    new = buy(proxy, issuer.token(WEB, lifetime), name="fixed")
    assert proxy.api("GET", "/keys/fixed")["state"] == "active" and accepts(proxy, Ecdh().run(proxy, new))
    proxy.api("PUT", "/keys/fixed/revocation", {})
    proxy.api("DELETE", "/keys/fixed/revocation", expect=204)
    assert accepts(proxy, new) and not accepts(proxy, leaked)


def test_a_faulty_body_has_a_cause(start, bind, issuer, tmp_path):
    proxy = start(Proxy, bind, issuer.settings(tmp_path) + grant())
    problem = proxy.api("POST", "/exchange", {"expires_in": "soon"}, expect=400, token=issuer.token(WEB))
    assert (problem["cause"], problem["field"]) == ("exchange_body", "expires_in")
    proxy.explains("exchange_body")


def test_a_spiffe_bundle_is_read_and_a_token_without_kid_finds_any_key(start, bind, issuer, tmp_path):
    for _ in range(9):
        issuer.rotate()
    bundle = issuer.jwks().replace('"sig"', '"jwt-svid"')
    issuer.jwks = lambda: bundle
    proxy = start(Proxy, bind, issuer.settings(tmp_path) + grant())
    assert accepts(proxy, buy(proxy, issuer.token(WEB, headers={"kid": None})))


def test_an_issuer_without_a_usable_key_is_not_up(start, bind, issuer):
    issuer.serve().jwks = lambda: json.dumps({"keys": [{"kty": "oct", "k": "AAAA"}]})
    proxy = start(Proxy, bind, issuer.settings() + grant())
    proxy.await_log("it has no public key")
    assert proxy.metric("issuer_up") == 0


def test_two_clusters_with_one_iss_are_told_apart_by_their_audiences(start, bind, issuer, tmp_path):
    other = Issuer("other", issuer.url)
    second = other.settings(tmp_path).replace(f'"{AUDIENCE}"', '"second"')
    proxy = start(Proxy, bind, issuer.settings(tmp_path) + second + grant() + grant(issuer="other"))
    for name, token in [("cluster", issuer.token(WEB)), ("other", other.token(WEB, aud="second"))]:
        assert proxy.api("POST", "/exchange", {}, expect=201, token=token)["issuer"] == name
    assert refusal(proxy, other.token(WEB)) == refusal(proxy, issuer.token(WEB, aud="second"))
    assert refusal(proxy, other.token(WEB)) == "token_signature"


def test_a_token_without_kid_costs_a_bounded_number_of_checks(start, bind, issuer, tmp_path):
    for _ in range(16):
        issuer.rotate()
    proxy = start(Proxy, bind, issuer.settings(tmp_path) + grant())
    assert refusal(proxy, issuer.token(WEB, headers={"kid": None})) == "token_signature"
    assert accepts(proxy, buy(proxy, issuer.token(WEB)))


def test_revoking_a_subject_frees_the_name_that_it_has_taken_from_another(start, bind, issuer, tmp_path):
    proxy = start(Proxy, bind, issuer.settings(tmp_path) + grant())
    taken = buy(proxy, issuer.token(DB), name="web")
    assert refusal(proxy, issuer.token(WEB), 409, name="web") == "tkey_name"
    assert proxy.api("GET", "/keys/web")["identity"] == DB
    assert cli("keys", "--config", proxy.config, "revoke", f"cluster:{DB}").returncode == 0
    assert refusal(proxy, issuer.token(DB), 403, name="web") == "revoked_key"
    assert accepts(proxy, buy(proxy, issuer.token(WEB), name="web")) and not accepts(proxy, taken)


def test_a_key_that_is_bought_outside_a_grants_networks_has_its_rights_only_inside(start, issuer, tmp_path):
    bind = start(Bind, keys=[UPSTREAM])
    proxy = start(Proxy, bind, issuer.settings(tmp_path) + grant(**{"from": ["127.0.0.2"]}), resign=True)
    key = buy(proxy, issuer.token(WEB))
    for source, is_allowed in ("127.0.0.1", False), ("127.0.0.2", True):
        result = nsupdate(proxy, f"local {source}\nupdate add from.{ZONE} 60 A 192.0.2.1", key=key)
        assert (result.returncode == 0) == bool(bind.records(f"from.{ZONE}", "A")) == is_allowed
