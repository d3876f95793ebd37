"""What the operator gains in place, while BIND's own rules go on deciding."""

import pwd
import re
import shutil
import signal
import socket
import struct
import tempfile
from concurrent.futures import ThreadPoolExecutor

import pytest
from lab import wire
from lab.chart import ROOT
from lab.clients import addition, dig, nsupdate
from lab.configurations import ACME, HOST, LEASES, RNDC, TRANSFER, UPDATE_POLICY, VIEWS, zone_file
from lab.in_place import CONTAINED, Interceptor, Named, sender, simple, soa_is_served, who_answers
from lab.kerberos import REALM, Context, Kdc
from lab.keys import CLIENT, Key
from lab.netns import CLIENT_HOST, OFFICE, PARTNER, SERVER, STRANGER
from lab.process import Server, eventually, program, run
from lab.servers import BINARY, ZONE, Knot, cli
from lab.sig0 import Pair
from lab.tkey import Ecdh, ResolverAssigned
from lab.versions import BIND_VERSIONS

pytestmark = pytest.mark.root
PORT_53 = Server(None, 53)


def update(site, name, rdtype="A", data="192.0.2.1", source=STRANGER, **options):
    """Whether nsupdate succeeds."""
    with site.clients():
        result = nsupdate(
            PORT_53, f"local {source}", f"update add {name} 60 {rdtype} {data}", host=SERVER, **options
        )
    assert result.returncode in (0, 2), result.stdout
    return result.returncode == 0


def lookup(site, name, rdtype="A", source=STRANGER, key=None, server=SERVER):
    with site.clients():
        return dig(PORT_53, "-b", source, "+short", name, rdtype, key=key, host=server).strip()


def negotiate(site, maker):
    return Ecdh().run(None, maker, sender(site))


@pytest.mark.parametrize("version", BIND_VERSIONS)
def test_a_negotiated_key_has_exactly_the_rights_of_its_maker(site, start, version):
    named = start(Named, UPDATE_POLICY.files, version)
    proxy = start(Interceptor, named)
    attempts = [
        (f"_acme-challenge.{ZONE}", "TXT"),
        (HOST.name, "A"),
        (HOST.name, "TXT"),
        (f"pc2.{ZONE}", "A"),
    ]

    def rights(key, number):
        data = {"A": f"192.0.2.{number}", "TXT": f"text{number}"}
        done = [update(site, name, rdtype, data[rdtype], key=key) for name, rdtype in attempts]
        assert done == [data[rdtype] in lookup(site, name, rdtype) for name, rdtype in attempts]
        return done + [
            "hostmaster" in lookup(site, ZONE, "AXFR", source, key) for source in (PARTNER, STRANGER)
        ]

    expected = {ACME: "100000", HOST: "011000", LEASES: "000100", TRANSFER: "000010"}
    for number, (maker, allowed) in enumerate(expected.items()):
        child = negotiate(site, maker)
        for generation, key in enumerate([maker, child, negotiate(site, child)]):
            assert rights(key, 100 + 10 * number + generation) == [digit == "1" for digit in allowed], (
                maker.name
            )
    assert proxy.events(audit="update", identity=ACME.name, result="NOERROR")


def test_a_negotiated_key_gets_the_view_of_its_maker(site, start):
    start(Interceptor, start(Named, VIEWS.files))
    assert lookup(site, ZONE, "TXT", STRANGER, negotiate(site, LEASES)) == '"staff"'
    assert lookup(site, ZONE, "TXT", OFFICE, negotiate(site, TRANSFER)) == '"world"'


def test_a_negotiated_key_does_not_hide_a_key_that_only_the_server_holds(site, start):
    knot, maker = start(Knot, CLIENT, port=53, server=f"listen: {SERVER}@53"), Key("maker")
    settings = 'tkey.modes = ["resolver-assigned"]\ntkey.key_wrap = ["aes"]'
    start(Interceptor, knot, f'upstream.probe_zone = "{ZONE}"\n{settings}', keys=[maker])
    ResolverAssigned("aes", maker, name=CLIENT.name).run(None, maker, sender(site))
    assert update(site, f"new.{ZONE}", key=CLIENT)
    assert lookup(site, f"new.{ZONE}") == "192.0.2.1"


def test_a_replayed_update_is_not_applied(site, start):
    named = start(Named, simple())

    def is_replay_applied(name):
        captured = wire.Chain(CLIENT).sign(addition(name).to_wire())
        assert wire.rcode(site.ask(captured)) == wire.NOERROR and named.records(f"{name}.{ZONE}", "A")
        assert nsupdate(named, f"update delete {name}.{ZONE}").returncode == 0
        for replay in (captured, b"\x42\x42" + captured[2:]):
            assert site.ask(replay, OFFICE) and site.ask(replay, tcp=True)
        return bool(named.records(f"{name}.{ZONE}", "A"))

    assert is_replay_applied("alone")
    proxy = start(Interceptor, named)
    assert not is_replay_applied("proxied")
    proxy.explains("replay")


def test_a_copy_that_the_server_refuses_does_not_stop_the_real_update(site, start):
    named = start(Named, simple(zone=f"allow-update {{ !{{ !{OFFICE}; any; }}; key {CLIENT.name}; }};"))
    start(Interceptor, named)
    signed = wire.Chain(CLIENT).sign(addition("www").to_wire())
    assert [wire.rcode(site.ask(signed, source)) for source in (STRANGER, OFFICE)] == [wire.REFUSED, 0]
    assert named.records(f"www.{ZONE}", "A")


def test_a_real_primary_and_secondary_on_either_side(site, start):
    """The server in the middle takes the zone from the primary, and passes it on to the last."""

    def server(address, zone):
        conf = f"""options {{ {CONTAINED} recursion no; notify explicit; notify-delay 0;
                listen-on {{ {address}; }}; listen-on-v6 {{ none; }};
                notify-source {address}; transfer-source {address}; }};
            controls {{ }}; {TRANSFER.statement} {LEASES.statement}
            zone "{ZONE}" {{ allow-transfer {{ key transfer; }}; {zone} }};"""
        return {"named.conf": conf, "zone.db": zone_file("first")}

    secondary = "type secondary; primaries {{ {} key transfer; }};".format
    with site.clients():
        rules = f'file "zone.db"; allow-update {{ key leases; }}; also-notify {{ {SERVER} key transfer; }};'
        start(Named, server(PARTNER, "type primary; " + rules))
    rules = f"also-notify {{ {OFFICE}; }}; allow-update-forwarding {{ {STRANGER}; }};"
    proxy = start(Interceptor, start(Named, server(SERVER, secondary(PARTNER) + rules)))
    eventually(lambda: soa_is_served(site), "the first transfer")
    with site.clients():
        start(Named, server(OFFICE, secondary(SERVER)))
    assert not update(site, f"no.{ZONE}", key=LEASES, source=OFFICE)
    for name, key in [("own", LEASES), ("negotiated", negotiate(site, LEASES))]:
        assert update(site, f"{name}.{ZONE}", key=key)
        eventually(lambda: lookup(site, f"{name}.{ZONE}", server=OFFICE), "the last to have it")  # noqa: B023
    assert proxy.metric("requests_total", opcode="notify", outcome="forwarded") >= 2
    assert proxy.events(audit="transfer", identity="transfer", result="NOERROR")


def test_an_identity_that_the_server_does_not_know_needs_a_grant_and_a_key(site, start, tmp_path):
    """BIND takes unsigned updates from these clients, so losing a signature would open the zone."""
    named = start(Named, simple(zone=f"allow-update {{ {OFFICE}; key {CLIENT.name}; }};"))
    kdc, pair = start(Kdc), Pair(tmp_path, f"signer.{ZONE}")
    grant = '[[grant]]\nidentity = "{}"\nallow = ["update"]\nnames = ["*.lab.example.test"]\n'.format
    lent = f'upstream_key = "{CLIENT.name}"\n'
    settings = f'state_dir = "state"\nkeys.public_files = ["{pair.public_file}"]\n' + kdc.settings
    settings += (
        grant(pair.name) + lent + grant(f"alice@{REALM}") + lent + grant("lent") + lent + grant("bare")
    )
    proxy = start(Interceptor, named, settings)
    signers = {
        "sig0": {"args": ["-k", pair.private_file]},
        "api": {"key": proxy.create("lent", allow=["tkey"])},
    }
    for name, signer in signers.items():
        assert update(site, f"{name}.lab.{ZONE}", **signer) and named.records(f"{name}.lab.{ZONE}", "A")
        assert not update(site, f"{name}.{ZONE}", source=OFFICE, **signer)
    context = Context(kdc.login("alice"))
    context.establish(None, sender(site))
    for name, rcode in [("gss.lab", wire.NOERROR), ("gss", wire.REFUSED)]:
        assert wire.rcode(site.ask(context.chain().sign(addition(name).to_wire()), OFFICE)) == rcode
    assert not update(site, f"bare.lab.{ZONE}", source=OFFICE, key=proxy.create("bare", allow=["tkey"]))
    proxy.explains("no_upstream_key")
    added = {line.split()[2] for line in named.changes()}
    assert added == {f"{name}.lab.{ZONE}." for name in ("sig0", "api", "gss")}


def test_grants_and_unsigned_only_narrow_and_check_says_what_a_stop_opens(site, start):
    other = Key("other")
    named = start(Named, simple(keys=[CLIENT, other], zone=f"allow-update {{ !{PARTNER}; any; }};"))
    settings = f"""unsigned.update = ["{OFFICE}", "{PARTNER}"]
        [[grant]]\nidentity = "{CLIENT.name}"\nallow = ["update"]\nnames = ["www.{ZONE}"]"""
    proxy = start(Interceptor, named, settings)
    assert update(site, f"www.{ZONE}", key=CLIENT) and not update(site, f"a.{ZONE}", key=CLIENT)
    assert not update(site, f"www.{ZONE}", key=CLIENT, source=PARTNER)
    assert update(site, f"b.{ZONE}", key=other)
    assert [update(site, f"c{n}.{ZONE}", source=at) for n, at in enumerate([OFFICE, STRANGER, PARTNER])] == [
        1,
        0,
        0,
    ]
    assert {line.split()[2].split(".")[0] for line in named.changes()} == {"www", "b", "c0"}
    checked = cli("check", *proxy.flags)
    assert checked.returncode == 0 and "upstream.fail_closed" in checked.stdout, checked.stdout


def test_the_rate_limit_of_the_server_holds_for_each_client(site, start):
    options = "rate-limit { responses-per-second 2; slip 0; };"
    start(Interceptor, start(Named, simple(options)))
    query = wire.message([wire.question(ZONE)])
    with ThreadPoolExecutor(20) as threads:
        replies = list(threads.map(lambda _: site.ask(query, timeout=1), range(20)))
    assert None in replies and all(wire.rcode(reply) == wire.NOERROR for reply in replies if reply)
    assert soa_is_served(site, source=OFFICE)


def test_a_server_cookie_from_before_the_start_still_counts(site, start):
    named = start(Named, simple("require-server-cookie yes;"))

    def ask(cookie, source=STRANGER):
        options = b"\0\x0a" + wire.sized(cookie)
        reply = site.ask(wire.message([wire.question(ZONE)], additional=[wire.opt(options=options)]), source)
        return bool(wire.flags(reply) & wire.AA), wire.records(reply)[-1].rdata[4:]

    is_answered, cookie = ask(b"8 octets")
    start(Interceptor, named)
    assert [is_answered, ask(cookie)[0], ask(cookie, OFFICE)[0]] == [False, True, False]


@pytest.mark.parametrize("port", [0, 7, 19, 4000])
def test_no_source_port_gets_around_a_grant(site, start, port):
    named = start(Named, simple())
    proxy = start(Interceptor, named, f'[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["notify"]')
    update = wire.Chain(CLIENT).sign(addition("www").to_wire())
    with site.clients(), socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_UDP) as raw:
        raw.sendto(struct.pack(">4H", port, 53, 8 + len(update), 0) + update, (SERVER, 0))
    proxy.explains("unanswered" if port in (7, 19) else "no_grant")
    assert not named.changes()


def test_the_limits_and_timeouts_of_the_server_apply_to_tcp_clients(site, start):
    proxy = start(Interceptor, start(Named, simple("tcp-clients 5; tcp-idle-timeout 5;")))
    assert all(soa_is_served(site, source=source, tcp=True) for source in [STRANGER, OFFICE] * 15)
    assert "TIME-WAIT" not in run("ss", "-Htan", f"src {OFFICE}").stdout
    with site.connect() as connection:
        connection.send(wire.message([wire.question(ZONE)]))
        assert connection.receive() and connection.receive() is None
    with site.connect() as connection:
        connection.send(b"runt")
        assert connection.receive() is None
    assert proxy.metric("upstream_connects_total") == 31


@pytest.mark.flood
def test_requests_that_share_an_id_all_get_their_own_signed_replies(site, start):
    start(Interceptor, start(Named, simple()))
    with ThreadPoolExecutor(40) as threads:
        assert all(threads.map(lambda _: soa_is_served(site, CLIENT), range(400)))


def test_a_wrong_secret_is_explained_though_the_server_answers_it(site, start):
    proxy = start(Interceptor, start(Named, simple()))
    assert not update(site, f"www.{ZONE}", key=Key(CLIENT.name, secret=b"wrong"))
    assert proxy.explains("wrong_secret")["client"].startswith(STRANGER)


def test_a_key_that_is_added_to_an_included_folder_works_once_both_have_read_it(site, start):
    files = simple(zone="allow-update { key new; };", statements='include "keys/*.conf";')
    named = start(Named, files | {"keys/rndc.conf": RNDC.statement})
    proxy = start(Interceptor, named)
    assert proxy.events(level="WARN")[0]["message"].endswith("it is hmac-md5, and keys.allow_md5 is off")
    for secret in (b"first", b"second"):
        key = Key("new", secret=secret * 8)
        with proxy.reloading():
            (named.folder / "keys/new.conf").write_text(key.statement)
        reloads = named.log.count(" running\n")
        named.process.send_signal(signal.SIGHUP)
        eventually(lambda: named.log.count(" running\n") > reloads, "BIND's reload")  # noqa: B023
        assert who_answers(site, key) == "proxy" and update(site, f"www.{ZONE}", key=negotiate(site, key))
    with proxy.reloading("failure"):
        (named.folder / "keys/new.conf").write_text("\n\nkey {")
    assert "keys/new.conf:3" in proxy.log and who_answers(site, key) == "proxy"


def test_a_key_that_only_controls_names_cannot_negotiate(site, start):
    control = Key("rndc-key")
    files = simple(statements=control.statement)
    controls = 'controls { inet 127.0.0.1 allow { localhost; } keys { "rndc-key"; }; };'
    files["named.conf"] = files["named.conf"].replace("controls { };", controls)
    start(Interceptor, start(Named, files))
    assert who_answers(site, control) == "server" and not update(site, f"www.{ZONE}", key=control)


def test_doctor_finds_the_server_and_fails_without_one(site, start):
    named = start(Named, UPDATE_POLICY.files)
    flags = ["doctor", "--named-conf", named.conf, "--intercept"]
    result = cli(*flags)
    assert result.returncode == 0 and f"{SERVER}:53/udp" in result.stdout, result.stdout
    result = run("setpriv", "--bounding-set=-all", BINARY, *flags)
    assert result.returncode == 1 and "CAP_NET_ADMIN" in result.stdout, result.stdout
    named.kill()
    result = cli(*flags)
    assert result.returncode == 1 and "no DNS server was found" in result.stdout, result.stdout


def test_the_unit_has_all_that_it_needs_and_tells_systemd(site, start, tmp_path):
    """This runs the command of the unit as another user, with its settings and its capabilities."""
    unit = (ROOT / "deploy/tsig-proxy-in-place.service").read_text()
    named, nobody = start(Named, simple()), pwd.getpwnam("nobody")
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        shutil.chown(folder, nobody.pw_uid)
        for file in (BINARY, named.conf):
            shutil.copy(file, folder)
        systemd.bind(f"{folder}/notify")
        shutil.chown(f"{folder}/notify", nobody.pw_uid)
        systemd.settimeout(30)
        proxy = Server(tmp_path)
        local = re.sub("/etc/bind|/var/lib/tsig-proxy|/usr/local/bin", folder, unit)
        proxy.env = dict(re.findall(r"(?m)^Environment=(\w+)=(.*)", local), NOTIFY_SOCKET=f"{folder}/notify")
        capabilities = re.search(r"AmbientCapabilities=(.*)", unit)[1].lower().replace("cap_", "+").split()
        privileges = [
            f"--{kind}=-all,{','.join(capabilities)}" for kind in ("inh-caps", "ambient-caps", "bounding-set")
        ]
        user = [f"--reuid={nobody.pw_uid}", f"--regid={nobody.pw_gid}", "--clear-groups"]
        proxy.spawn(program("setpriv"), *user, *privileges, *re.search("ExecStart=(.*)", local)[1].split())
        try:
            assert systemd.recv(100).strip() == b"READY=1"
            assert who_answers(site) == "proxy" and update(site, f"www.{ZONE}", key=CLIENT), proxy.log
        finally:
            proxy.kill()


def test_the_metrics_of_interception_are_documented(site, start):
    metrics = start(Interceptor, start(Named, simple())).http("/metrics")[1]
    names = re.findall(r"(?m)^# TYPE tsig_proxy_(intercept\w+)", metrics)
    assert len(names) == 6 and all(f"`{name}`" in (ROOT / "docs/operations.md").read_text() for name in names)


def test_the_demo():
    result = run(str(ROOT / "deploy/demo.sh"), "--in-place", env={"DEMO_BINARY": BINARY})
    assert result.returncode == 0 and "After SIGKILL" in result.stdout, result.stdout


def test_an_address_does_not_escape_its_grant_by_signing_with_another_zones_key(site, start):
    other = Key("other")
    files = simple(zone=f"allow-update {{ {CLIENT_HOST}; key {CLIENT.name}; }};", keys=[CLIENT, other])
    grant = f'[[grant]]\nunsigned = true\nfrom = ["{CLIENT_HOST}"]\nallow = ["update"]\nnames = ["pc.{ZONE}"]'
    named = start(Named, files)

    def add(name, key):
        with site.clients():
            return nsupdate(
                named, f"update add {name}.{ZONE} 60 A 192.0.2.1", key=key, host=SERVER
            ).returncode

    assert add("alone", other) == 0
    start(Interceptor, named, grant)
    assert [add("a", None), add("b", other), add("pc", other), add("c", CLIENT)] == [2, 2, 0, 0]
    assert [line.split()[2].split(".")[0] for line in named.changes()] == ["alone", "c", "pc"]
