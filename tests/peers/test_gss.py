"""GSS-TSIG, with a real KDC, in front of a BIND that knows nothing of Kerberos."""

import os
import shutil
import time
from dataclasses import replace

import dns.message
import dns.query
import dns.tsig
import gssapi
import pytest
from lab import tkey, wire
from lab.clients import addition, ask, nsupdate
from lab.kerberos import REALM, SERVICE, SPNEGO, Context, Kdc
from lab.keys import CLIENT, UPSTREAM, Key
from lab.process import eventually
from lab.redis import Redis
from lab.scripted import Scripted
from lab.servers import ZONE, Bind, Proxy, cli
from lab.tkey import Ecdh, accepts

GRANTS = f"""
[[grant]]
identity = "host/*@{REALM}"
allow = ["update"]
names = ["self"]
[[grant]]
identity = "*$@{REALM}"
allow = ["update"]
names = ["self"]
[[grant]]
identity = "alice@{REALM}"
allow = ["update", "transfer", "tkey"]
[[grant]]
identity = "*"
allow = ["notify"]
"""
THREE_LEGS = [gssapi.RequirementFlag.dce_style]


@pytest.fixture(scope="module")
def kdc(start_shared):
    return start_shared(Kdc)


@pytest.fixture(scope="module")
def alice(kdc):
    return kdc.login("alice")


@pytest.fixture(scope="module")
def bind(start_shared):
    records = "".join(f'r{n} TXT "{"x" * 200}"\n' for n in range(1000))
    return start_shared(Bind, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}", records=records)


@pytest.fixture(scope="module")
def proxy(start_shared, kdc, bind):
    return start_shared(Proxy, bind, kdc.settings + GRANTS, resign=True)


@pytest.fixture(scope="module")
def kerberized(start_shared, kdc):
    zones = f"""zone "{ZONE}" {{ type primary; file "zone";
        update-policy {{ grant alice@{REALM} zonesub ANY; }}; }};"""
    return start_shared(Bind, options=f'tkey-gssapi-keytab "{kdc.keytab}";', zones=zones)


def update(server, login, name, *args):
    return nsupdate(server, f"update add {name}.{ZONE} 60 A 192.0.2.1", args=["-g", *args], env=login)


@pytest.mark.parametrize("args", [[], ["-v"]], ids=["udp", "tcp"])
def test_nsupdate_updates_through_the_proxy(proxy, bind, alice, args):
    result = update(proxy, alice, name := f"nsupdate{len(args)}", *args)
    assert (result.returncode, result.stdout) == (0, "") and bind.records(f"{name}.{ZONE}", "A")


def test_dnspython_negotiates_updates_and_transfers(proxy, bind, alice):
    context = Context(alice)
    keyring = dns.tsig.GSSTSigAdapter({context.dns.name: context.dns})
    dns.message.from_wire(wire.tcp(proxy, context.query.to_wire()), keyring=keyring)
    assert context.gss.complete
    assert ask(proxy, addition(f"python.{ZONE}."), context).rcode() == 0
    assert bind.records(f"python.{ZONE}", "A")
    messages = list(dns.query.xfr("127.0.0.1", ZONE, port=proxy.port, keyring=context.dns))
    assert len(messages) > 3 and all(message.had_tsig for message in messages)


@pytest.mark.parametrize("principal, own", [(f"host/web.{ZONE}", "web"), ("PC1$", "pc1")])
def test_a_host_may_change_its_own_name_and_no_other(proxy, bind, kdc, principal, own):
    login = kdc.login(principal)
    assert update(proxy, login, own).returncode == 0 and bind.records(f"{own}.{ZONE}", "A")
    for other in ("neighbour", f"below.{own}"):
        result = update(proxy, login, other)
        assert (result.returncode, result.stdout) == (2, "update failed: REFUSED\n")
        assert not bind.records(f"{other}.{ZONE}", "A")
    assert proxy.explains("name_not_granted", own)["identity"] == f"{principal}@{REALM}"


def test_a_principal_has_no_rights_by_default_and_is_never_a_key(start, bind, kdc, alice):
    namesake, notify = Key(f"alice\\064{REALM}"), wire.message([wire.question()], flags=4 << 11)
    proxy = start(Proxy, bind, kdc.settings, keys=[namesake], resign=True)
    assert "REFUSED" in update(proxy, alice, "open").stdout
    with proxy.reloading():
        proxy.configure(kdc.settings + GRANTS)
    assert ask(proxy, addition(f"open.{ZONE}."), namesake).rcode() == wire.REFUSED
    assert wire.rcode(tkey.exchange(proxy, notify, Context(alice).establish(proxy)).plain) == wire.REFUSED
    assert "REFUSED" in update(proxy, kdc.login("Alice"), "open").stdout
    assert not bind.records(f"open.{ZONE}", "A")


@pytest.mark.parametrize("send", [wire.udp, wire.tcp])
@pytest.mark.parametrize("mech", [SPNEGO, gssapi.MechType.kerberos], ids=["spnego", "bare"])
@pytest.mark.parametrize("flags, rounds", [([], 1), (THREE_LEGS, 2)])
def test_every_round_can_be_retransmitted(proxy, alice, send, mech, flags, rounds):
    def twice(server, message):
        first, second = send(server, message), send(server, message)
        assert wire.split(first)[0] == wire.split(second)[0]
        return second

    context = Context(alice, mech=mech, flags=flags).establish(proxy, twice)
    assert context.rounds == rounds and context.works(proxy)


def test_the_forms_of_windows_2000(proxy, alice):
    context = Context(alice, algorithm="gss.microsoft.com")
    context.establish(proxy, wire.tcp, lambda query: wire.message([query.question()], [query.record()]))
    assert context.reply.tkey.algorithm.to_text() == "gss.microsoft.com." and context.works(proxy)


def test_a_truncated_answer_is_fetched_over_tcp(proxy, alice):
    context = Context(alice, name=".".join(["a" * 60] * 4))
    assert wire.flags(wire.udp(proxy, context.query.to_wire(edns=False))) & wire.TC
    assert context.establish(proxy, wire.tcp).works(proxy)


def test_one_context_takes_requests_in_any_order_and_each_update_once(proxy, bind, alice):
    context = Context(alice, flags=[gssapi.RequirementFlag.replay_detection]).establish(proxy)
    chains = [context.chain() for _ in range(100)]
    requests = [chain.sign(wire.message([wire.question()], ident=n)) for n, chain in enumerate(chains)]
    with wire.Connection.to(proxy) as connection:
        connection.send(*reversed(requests))
        for reply in [connection.receive() for _ in requests]:
            assert wire.rcode(chains[int.from_bytes(reply[:2], "big")].verify(reply)) == 0
    captured = context.chain().sign(addition(f"once.{ZONE}.").to_wire())
    assert wire.rcode(wire.udp(proxy, captured)) == 0
    assert nsupdate(bind, f"update delete once.{ZONE}", key=UPSTREAM).returncode == 0
    assert wire.rcode(wire.tcp(proxy, captured)) == 0 and not bind.records(f"once.{ZONE}", "A")


def test_a_wrong_mic_is_badkey_and_a_wrong_time_is_signed(proxy, alice):
    context, query = Context(alice).establish(proxy), wire.message([wire.question()])
    for cut in (None, 0, 27, 200):
        request = context.chain().sign(query, cut=cut)
        tsig = wire.split(
            wire.udp(proxy, request if cut is not None else request.replace(b"Exam", b"exam", 1))
        )[1]
        assert (tsig.error, tsig.mac) == (wire.BADKEY, b"")
    chain = context.chain()
    chain.verify(reply := wire.udp(proxy, chain.sign(query, skew=-1000)))
    assert wire.split(reply)[1].error == wire.BADTIME


def test_a_context_is_listed_counted_audited_and_deleted(start, bind, kdc, alice):
    proxy = start(Proxy, bind, kdc.settings)
    first, second = (Context(alice).establish(proxy) for _ in range(2))
    listed = proxy.api("GET", f"/keys/{first.name}")
    assert [listed[field] for field in ("algorithm", "source", "identity")] == [
        "gss-tsig",
        "gss",
        f"alice@{REALM}",
    ]
    assert proxy.metric("keys", source="gss") == proxy.metric("tkey_requests_total", mode="gss") == 2
    eventually(lambda: proxy.events(audit="negotiation", mode="gss", identity=f"alice@{REALM}"), "a line")
    for taken in (first.name, CLIENT.name):
        assert Context(alice, name=taken).error(proxy) == wire.BADNAME
    assert tkey.delete(proxy, first, Context(kdc.login("bob")).establish(proxy)) == wire.REFUSED
    assert tkey.delete(proxy, first, first, lifetime=0) == 0
    proxy.revoke(second)
    assert not first.works(proxy) and not second.works(proxy)
    assert Context(alice, name=first.name).establish(proxy).works(proxy)


@pytest.mark.parametrize("store", ["embedded", "redis"])
def test_a_context_ends_with_its_process_and_needs_no_store(start, bind, kdc, alice, store):
    redis = start(Redis)
    settings = kdc.settings + {"embedded": 'state_dir = "state"\n', "redis": redis.settings}[store]
    proxy = start(Proxy, bind, settings + GRANTS, resign=True)
    context = Context(alice).establish(proxy)
    child = Ecdh(lifetime=10**6).run(proxy, context)
    proxy.restart()
    assert not context.works(proxy) and proxy.explains("unknown_context")
    assert ask(proxy, addition(f"{store}.{ZONE}."), child).rcode() == 0
    (grandchild := Ecdh(lifetime=10**6)).run(proxy, child)
    assert grandchild.reply.tkey.expiration < time.time() + 4000, "no key outlives the ticket"
    redis.kill()
    assert (context := Context(alice).establish(proxy)).works(proxy)
    with proxy.reloading():
        proxy.configure(settings.replace(kdc.settings, "") + GRANTS)
    assert not accepts(proxy, child) and not context.works(proxy)


def test_contexts_that_are_never_deleted_make_way(start, bind, kdc, alice):
    proxy = start(Proxy, bind, kdc.settings + "limits.gss_contexts = 5")
    busy, others = Context(kdc.login("carol")).establish(proxy), []
    for _ in range(20):
        others.append(Context(alice).establish(proxy))
        assert busy.works(proxy)
    assert [context.works(proxy) for context in others] == [False] * 16 + [True] * 4


def test_strangers_are_bounded_and_leave_room_for_others(start, bind, kdc, alice):
    proxy = start(Proxy, bind, kdc.settings + "limits.gss_rate = 8")
    query = tkey.Query(tkey.GSS, "stranger", "gss-tsig", data=os.urandom(64))
    replies = [query.send(proxy, None, lambda *args: wire.udp(*args, source="127.0.0.9")) for _ in range(30)]
    assert {(reply.error, wire.flags(reply.plain) & wire.TC) for reply in replies} == {
        (wire.BADKEY, 0),
        (wire.REFUSED, wire.TC),
    }
    assert Context(alice).establish(proxy, wire.tcp).works(proxy)


def test_a_token_that_is_slow_to_read_counts_as_many(start, bind, kdc):
    def der(tag, body):
        return bytes([tag, 0x82]) + wire.sized(body)

    mechanisms = der(0xA0, der(0x30, b"\6\1\1" * 20000))
    token = der(0x60, bytes.fromhex("06062b0601050502") + der(0xA0, der(0x30, mechanisms)))
    # Twenty ordinary tokens are far below this rate, and a busy machine still reaches it.
    proxy = start(Proxy, bind, kdc.settings + "limits.gss_rate = 200")
    query = tkey.Query(tkey.GSS, "slow", "gss-tsig", data=token)
    assert any(query.send(proxy, None, wire.tcp).error == wire.REFUSED for _ in range(20))


def test_unfinished_contexts_are_bounded(start, bind, kdc, alice):
    proxy = start(Proxy, bind, kdc.settings + "limits.gss_rate = 1000000")
    oldest = Context(alice, flags=THREE_LEGS)
    oldest.query.data = oldest.gss.step(oldest.query.send(proxy, None).tkey.key)
    assert all(Context(alice, flags=THREE_LEGS).error(proxy) == 0 for _ in range(2000))
    assert oldest.error(proxy) == wire.BADKEY and proxy.metric("keys", source="gss") == 0


def test_bad_queries_and_tokens(proxy, alice):
    query = Context(alice).query
    for changes, error in [
        ({"algorithm": "hmac-sha256"}, wire.BADALG),
        ({"data": b""}, wire.FORMERR),
        ({"name": "."}, wire.BADNAME),
        ({"data": query.data[:-9]}, wire.BADKEY),
        ({"data": query.data[:4] + bytes(65000)}, wire.BADKEY),
    ]:
        assert replace(query, **changes).send(proxy, None, wire.tcp).error == error, changes
    assert query.send(proxy, CLIENT).error == 0, "a signed query is answered under its own key"
    assert replace(query, name="replayed").send(proxy, None).error == wire.BADKEY
    proxy.explains("gss_token", "replay")


@pytest.mark.parametrize("mech", [SPNEGO, gssapi.MechType.kerberos], ids=["spnego", "bare"])
def test_a_wrong_service_or_key_version_is_named_and_a_new_keytab_mends_it(
    start, bind, kdc, alice, tmp_path, mech
):
    service = f"DNS/{os.urandom(4).hex()}.{ZONE}@{REALM}"
    stale, fresh, keytab = kdc.add(service), kdc.add(service), tmp_path / "keytab"
    shutil.copy(stale, keytab)
    proxy = start(Proxy, bind, f'tkey.keytab = "{keytab}"')
    assert Context(alice, mech=mech).error(proxy) == Context(alice, service, mech).error(proxy) == wire.BADKEY
    assert proxy.explains("gss_service", SERVICE) and proxy.explains("gss_key_version", "kvno 3")
    fresh.replace(keytab)
    assert Context(alice, service, mech).establish(proxy).works(proxy)


def test_clock_skew_and_expiry_are_named_and_a_context_ends_with_its_ticket(
    start, bind, kdc, alice, tmp_path
):
    (tmp_path / "strict").write_text("[libdefaults]\nclockskew = 3\n")
    proxy = start(Proxy, bind, kdc.settings, env={"KRB5_CONFIG": f"{tmp_path}/strict:{kdc.folder}/krb5.conf"})
    brief = kdc.login("dave", "4s")
    context, expired, late = Context(brief).establish(proxy), Context(brief), Context(alice)
    assert context.works(proxy)
    time.sleep(max(0, context.reply.tkey.expiration + 2 - time.time()))
    assert not context.works(proxy) and expired.error(proxy) == late.error(proxy) == wire.BADKEY
    assert all(map(proxy.explains, ["expired_key", "gss_ticket_expired", "clock_skew"]))


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_missing_library_or_keytab_stops_the_start(kdc, tmp_path, command):
    (tmp_path / "libgssapi_krb5.so.2").write_text("")
    for keytab, env, words in [
        (tmp_path / "absent", {}, "absent: No such file"),
        (kdc.folder / "krb5.conf", {}, "not a keytab"),
        (kdc.keytab, {"LD_LIBRARY_PATH": str(tmp_path)}, "cannot load MIT Kerberos"),
    ]:
        result = cli(command, env=env | {"TSIG_PROXY_TKEY__KEYTAB": str(keytab)})
        assert result.returncode == 1 and words in result.stdout, result.stdout
    assert cli("check", env={"LD_LIBRARY_PATH": str(tmp_path)}).returncode == 0


def test_gss_can_be_left_to_the_upstream(start, kerberized, alice):
    proxy = start(Proxy, kerberized)
    assert update(proxy, alice, "theirs").returncode != 0 and proxy.explains("tkey_mode", "tkey.keytab")
    with proxy.reloading():
        proxy.configure("tkey.gss_passthrough = true")
    eventually(lambda: proxy.metric("passthrough_active"), "the probe")
    assert update(proxy, alice, "theirs").returncode == 0 and kerberized.records(f"theirs.{ZONE}", "A")
    [line] = eventually(lambda: proxy.events(audit="update", result="NOERROR"), "the audit line")
    assert "identity" not in line and "the server's log has the Kerberos principal" in line["note"]
    kerberized.await_log(f"/key alice\\@{REALM}: updating zone '{ZONE}/IN': adding an RR at 'theirs.{ZONE}'")
    context = Context(alice, name="lower").establish(proxy)
    assert context.works(proxy) and tkey.delete(proxy, context, context) == 0 and not context.works(proxy)
    assert accepts(proxy, Ecdh().run(proxy))


@pytest.mark.parametrize("server", ["kerberized", "proxy"])
def test_our_resolver_negotiates(request, kdc, alice, server):
    command = [
        "tkey",
        "negotiate",
        "--mode",
        "gss",
        "--server",
        f"127.0.0.1:{request.getfixturevalue(server).port}",
    ]
    result = cli(*command, "--service", SERVICE, env=alice)
    assert result.returncode == 0 and f"alice@{REALM}" in result.stdout and "deleted" in result.stdout, (
        result.stdout
    )
    kdc.add(f"DNS/{server}")
    for args, env, words in [
        ([], alice, "--service"),
        (["--service", "DNS/nowhere"], alice, "not found in Kerberos database"),
        (["--service", f"DNS/{server}"], alice, "does not accept our ticket"),
        (["--service", SERVICE], {"KRB5CCNAME": "FILE:/nonexistent"}, "No Kerberos credentials"),
    ]:
        result = cli(*command, *args, env=env)
        assert result.returncode == 1 and words in result.stdout, result.stdout


def test_our_resolver_demands_the_servers_signature(start, proxy, alice):
    relay = start(Scripted, lambda request: [wire.split(wire.udp(proxy, request.data))[0]])
    result = cli(
        "tkey", "negotiate", "-m", "gss", "-s", f"127.0.0.1:{relay.port}", "--service", SERVICE, env=alice
    )
    assert result.returncode == 1 and "not signed with the new context" in result.stdout
