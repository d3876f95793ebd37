"""Admin tokens that are limited by `names`, for teams that share one zone."""

import time

import dns.rcode
import pytest
from lab import tokens
from lab.clients import addition, ask, nsupdate, query
from lab.in_place import Port53
from lab.keys import UPSTREAM
from lab.netns import SERVER
from lab.recipes import GATE, NEW_KEY, deploy
from lab.servers import ZONE, Bind, Proxy
from lab.tkey import Ecdh, accepts
from lab.tokens import A, B, secret

SCOPES = {
    "a": {"names": [f"*.{A}", f"_acme-challenge.*.{ZONE}", f"shop.{ZONE}"]},
    "b": {"names": [B, f"*.{B}"], "zones": [ZONE], "keys": ["team-b-*"]},
}
FILES = {f"{name}.token": secret(name) for name in SCOPES} | {"backup": UPSTREAM.base64}
SETTINGS = 'state_dir = "state"\nkeys.backup_key_file = "backup"\n'
SETTINGS += "".join(tokens.entry(name, access="write", **scope) for name, scope in SCOPES.items())
SETTINGS += f'[[grant]]\nidentity = "wide-*"\nallow = ["update"]\nnames = ["*.{ZONE}"]\n'
TEAM_A, TEAM_B = secret("a"), secret("b")
IN_A = [{"allow": ["update", "tkey"], "names": [f"*.{A}"]}]
IN_B = [{"allow": ["update"], "zones": [ZONE], "names": [B, f"*.{B}"]}]


@pytest.fixture(scope="module")
def proxy(start_shared):
    return start_shared(Proxy, start_shared(Bind, keys=[UPSTREAM]), SETTINGS, resign=True, files=FILES)


@pytest.mark.root
@pytest.mark.parametrize("mode", [NEW_KEY, GATE])
def test_two_teams_share_a_zone(site, start, mode):
    bind, proxy = deploy(start, mode, SETTINGS, files=FILES)
    of_a = proxy.create("web", grants=IN_A, token=TEAM_A)
    of_b = proxy.create("team-b-web", grants=IN_B, token=TEAM_B)

    def result(key, message, **options):
        return dns.rcode.to_text(ask(Port53, message, key, host=SERVER, **options).rcode())

    with site.clients():
        assert result(of_a, addition("www.a")) == result(of_b, addition("www.b")) == "NOERROR"
        assert result(of_a, addition("sub.a", "NS", "ns.example.")) == "NOERROR"
        for name in "www.b", "a", "@", "*":
            assert result(of_a, addition(name)) == "REFUSED"
        assert result(of_a, addition("@", "NS", "ns.example.")) == "REFUSED"
        assert result(of_a, query(ZONE, "AXFR"), tcp=True) == "REFUSED"
        assert "REFUSED" in nsupdate(Port53, f"update delete www.{A}", key=of_b, host=SERVER).stdout
    assert bind.contents() == {"www.a A", "sub.a NS", "www.b A"}


@pytest.mark.parametrize(
    ("grant", "field"),
    [
        ({}, "names"),
        ({"zones": [A]}, "names"),
        ({"except_names": [f"*.{B}"]}, "names"),
        ({"types": ["PTR"], "targets": [f"*.{A}"]}, "names"),
        ({"names": [A]}, "names"),
        ({"names": [f"x.{A}", f"x.{B}"]}, "names"),
        ({"names": [f"*.{ZONE}"]}, "names"),
        ({"names": [rf"\042.{ZONE}"]}, "names"),
        ({"names": ["*.a.*.test"]}, "names"),
        ({"names": [f"x.x{A}"]}, "names"),
        ({"names": ["self"]}, "names"),
        ({"names": ["*.self"]}, "names"),
        ({"names": [f"shop.{ZONE}"]}, "types"),
        ({"names": [f"shop.{ZONE}"], "types": ["A", "DNAME"]}, "types"),
        ({"names": [f"shop.{ZONE}"], "except_types": ["NS", "DNAME"]}, "types"),
        ({"names": [f"x.{A}", f"_acme-challenge.*.{ZONE}"], "types": ["NS"]}, "types"),
        *(
            ({"allow": [right], "names": [f"*.{A}"]}, "allow")
            for right in ("transfer", "notify", "recursion", "delegate")
        ),
        ({"names": [f"*.{A}"], "upstream_key": UPSTREAM.name}, "upstream_key"),
    ],
)
def test_a_team_hands_out_no_right_over_other_names(proxy, grant, field):
    body = {"name": f"host.{B}", "grants": [*IN_A, {"allow": ["update"]} | grant]}
    assert proxy.api("POST", "/keys", body, expect=403, token=TEAM_A)["field"] == f"grants[1].{field}"
    proxy.api("GET", f"/keys/host.{B}", expect=404)


def test_rights_within_the_names_can_be_written_in_any_way(proxy):
    grants = [
        {"allow": ["update"], "names": ["self", "*.self", f"_a.*.{A.upper()}."]},
        {"allow": ["update"], "names": [f"shop.{ZONE}", f"_acme-challenge.*.{ZONE}"], "types": ["TXT"]},
        {"allow": ["tkey"]},
    ]
    assert accepts(proxy, proxy.create(f"host.{A}", grants=grants, token=TEAM_A))


def test_zones_and_names_both_hold(proxy):
    body = {"name": "team-b-x", "grants": [{"allow": ["update"], "names": [B]}]}
    assert proxy.api("POST", "/keys", body, expect=403, token=TEAM_B)["field"] == "grants[0].zones"
    body["grants"] = [{"allow": ["update"], "zones": [ZONE]}]
    assert proxy.api("POST", "/keys", body, expect=403, token=TEAM_B)["field"] == "grants[0].names"


def test_a_team_reaches_only_keys_that_it_could_have_made(proxy):
    problem = proxy.api("POST", "/keys", {"name": "wide-1", "grants": IN_A}, expect=403, token=TEAM_A)
    assert "a grant in the settings" in problem["detail"]
    others = [proxy.create("team-b-own", grants=IN_B, token=TEAM_B), proxy.create("wide-2", grants=IN_A)]
    others.append(proxy.create("everything"))
    proxy.api("DELETE", f"/keys/{Ecdh().run(proxy, others[-1]).name}", expect=403, token=TEAM_A)
    for key in others:
        proxy.api("POST", f"/keys/{key.name}/rotate", {"overlap": 0}, expect=403, token=TEAM_A)
        proxy.api("DELETE", f"/keys/{key.name}", expect=403, token=TEAM_A)
        assert accepts(proxy, key)
    own = proxy.create("own", grants=IN_A, token=TEAM_A)
    proxy.api("DELETE", f"/keys/{Ecdh().run(proxy, own).name}", expect=204, token=TEAM_A)
    proxy.api("POST", "/keys/own/rotate", token=TEAM_A)
    proxy.api("DELETE", "/keys/own", expect=204, token=TEAM_A)
    for method in "GET", "POST":
        assert "no keys, zones or names" in proxy.api(method, "/backup", expect=403, token=TEAM_A)["detail"]


@pytest.mark.parametrize("grants", [[], [{"allow": ["tkey"]}], [IN_A[0] | {"enforce": False}]])
def test_a_key_without_rights_is_only_its_makers(start, grants):
    other = tokens.entry("c", access="write", names=SCOPES["a"]["names"])
    settings, files = SETTINGS + other, FILES | {"c.token": secret("c")}
    proxy = start(Proxy, start(Bind), settings, files=files)
    proxy.create("of-c", grants=grants, token=secret("c"))
    proxy.create("of-operator", grants=grants)
    proxy.restart()
    for name in "of-c", "of-operator":
        proxy.api("POST", f"/keys/{name}/rotate", {}, expect=403, token=TEAM_A)
        proxy.api("PATCH", f"/keys/{name}", {"grants": IN_A}, expect=403, token=TEAM_A)
        proxy.api("PUT", f"/keys/{name}/revocation", {}, expect=403, token=TEAM_A)
        proxy.api("GET", f"/usage/{name}", expect=403, token=TEAM_A)
        proxy.api("DELETE", f"/keys/{name}", expect=403, token=TEAM_A)
    proxy.api("POST", "/keys/of-c/rotate", {}, token=secret("c"))
    proxy.api("DELETE", "/keys/of-c", expect=204, token=secret("c"))


def test_keys_without_rights_count_toward_their_makers_share_only(start):
    settings = "limits.api_keys = 10\n" + SETTINGS + tokens.entry("c", access="write", names=[f"*.{B}"])
    proxy = start(Proxy, start(Bind), settings, files=FILES | {"c.token": secret("c")})
    for number in range(5):
        proxy.create(f"a{number}", grants=[], token=TEAM_A)
    proxy.api("POST", "/keys", {"name": "a5"}, expect=507, token=TEAM_A)
    proxy.create("c", grants=[], token=secret("c"))


def test_a_name_that_is_taken_again_does_not_show_its_earlier_use(proxy):
    key = proxy.create("earlier")
    assert ask(proxy, addition("hidden"), key).rcode() == 0
    proxy.revoke(key)
    time.sleep(1)
    proxy.create("earlier", grants=IN_A, token=TEAM_A)
    for path in "/usage/earlier", "/usage/earlier/grants":
        proxy.api("GET", path, expect=403, token=TEAM_A)
    assert "hidden" not in proxy.request("GET", "/v1/usage", token=TEAM_A).text
    assert "hidden" not in proxy.request("GET", "/v1/suggestions", token=TEAM_A).text


def test_a_team_sees_what_trials_would_refuse_only_of_its_own_keys(start):
    proxy = start(Proxy, start(Bind, keys=[UPSTREAM]), SETTINGS, resign=True, files=FILES)
    for name, token, [grant], owner in ("own", TEAM_A, IN_A, f"www.{A}"), ("team-b-1", TEAM_B, IN_B, B):
        key = proxy.create(name, grants=[grant, grant | {"types": ["TXT"], "enforce": False}], token=token)
        assert ask(proxy, addition(f"{owner}."), key).rcode() == 0

    def seen(**token):
        return {group["key"] for group in proxy.api("GET", "/would-refuse", **token)["failures"]}

    assert (seen(token=TEAM_A), seen(token=TEAM_B), seen()) == ({"own"}, {"team-b-1"}, {"own", "team-b-1"})
    proxy.api("DELETE", "/keys/team-b-1", expect=204, token=TEAM_B)
    time.sleep(1.1)
    proxy.create("team-b-1", grants=IN_A, token=TEAM_A)
    assert seen(token=TEAM_A) == {"own"}


def test_a_team_takes_back_a_name_among_its_keys_that_another_has_used(proxy):
    taken = proxy.create("team-b-taken", grants=IN_A, token=TEAM_A)
    proxy.api("DELETE", f"/keys/{taken.name}", expect=204, token=TEAM_B)
    own = proxy.create(taken.name, grants=IN_B, token=TEAM_B)
    proxy.api("DELETE", f"/keys/{own.name}", expect=403, token=TEAM_A)
    assert accepts(proxy, own) and not accepts(proxy, taken)
