"""With upstream.intercept_local, clients on the server's own host are governed like any other."""

import base64
import itertools
import os
import re
import socket

import pytest
from lab import wire
from lab.clients import addition, dig, nsupdate
from lab.in_place import CONTAINED, QUERY, Interceptor, Named, Nsd, answered_by, is_served, simple
from lab.keys import CLIENT, Key
from lab.netns import SERVER, SERVER6
from lab.process import eventually, program, run
from lab.servers import APEX, ZONE, cli
from lab.versions import BIND_VERSIONS

pytestmark = pytest.mark.root

LOCAL = "upstream.intercept_local = true\n"
WAYS = list(itertools.product(["127.0.0.1", "::1", SERVER, SERVER6], [[], ["-v"]]))


def only_www(identity):
    return f'[[grant]]\nidentity = "{identity}"\nallow = ["update"]\nnames = ["*.www.{ZONE}"]\n'


def test_grants_and_audit_lines_apply_at_every_address_over_both_transports(site, start):
    named = start(Named, simple())
    proxy = start(Interceptor, named, LOCAL + "unsigned.update = []\n" + only_www(CLIENT.name))
    for number, (host, args) in enumerate(WAYS):

        def update(name, key):
            command = f"update add n{number}.{name}.{ZONE} 60 A 192.0.2.1"  # noqa: B023
            return nsupdate(named, command, key=key, host=host, args=args).returncode  # noqa: B023

        assert [update("www", CLIENT), update("other", CLIENT), update("unsigned", None)] == [0, 2, 2]
        assert "hostmaster" in dig(named, ZONE, "SOA", "+tcp" if args else "+notcp", host=host)
    assert {line.split()[2] for line in named.changes()} == {f"n{n}.www.{ZONE}." for n in range(len(WAYS))}
    assert len(proxy.events(audit="update", identity=CLIENT.name, result="NOERROR")) == len(WAYS)
    assert all(f" {host}#" in named.log for host, _ in WAYS)
    assert proxy.direct_queries() == 4 and answered_by(site) == {"proxy"} and is_served(site)


def test_our_own_probes_and_listeners_do_not_loop(site, start):
    named = start(Named, simple())
    proxy = start(Interceptor, named, LOCAL + 'upstream.direct_queries = false\nlisten = ["127.0.0.1:5300"]')
    assert cli("doctor", *proxy.flags).returncode == 0 and proxy.requests() == 0
    for transport in ("+notcp", "+tcp"):
        assert "hostmaster" in run("dig", "@127.0.0.1", "-p", "5300", ZONE, "SOA", transport).stdout
    eventually(lambda: proxy.requests() == 2, "one count for each")
    assert proxy.metric("failures_total") == 0


@pytest.mark.parametrize("version", BIND_VERSIONS)
@pytest.mark.parametrize("can_read", [True, False], ids=["readable", "unreadable"])
def test_nsupdate_in_local_mode(site, start, version, can_read):
    files = simple(zone="update-policy local;")
    files["named.conf"] = files["named.conf"].replace("session-keyfile none", 'session-keyfile "session.key"')
    named = start(Named, files, version)
    key_file = named.folder / "session.key"
    # BIND makes the file for its own user alone, as the proxy's unit then finds it.
    os.chown(key_file, 0 if can_read else 53, 0)
    wrapper = [program("setpriv"), "--bounding-set=-all,+net_admin"]
    proxy = start(Interceptor, named, LOCAL + only_www("local-ddns"), wrapper=wrapper)
    assert ("left to the server" in proxy.log) != can_read

    def update(command):
        return run("nsupdate", "-l", "-k", key_file, stdin=f"update {command}\nsend\n").returncode

    assert [update(f"add {name}.{ZONE} 60 A 192.0.2.1") for name in ("a.www", "other")] == [0, 2]
    assert proxy.events(audit="update", key="local-ddns", result="NOERROR")
    secret = base64.b64decode(re.search(r'secret "(.*)"', key_file.read_text())[1])
    captured = wire.Chain(Key("local-ddns", secret=secret)).sign(addition("b.www").to_wire())
    assert wire.rcode(wire.udp(named, captured)) == wire.NOERROR and named.records(f"b.www.{ZONE}", "A")
    assert update(f"delete b.www.{ZONE} A") == 0
    assert wire.udp(named, b"ID" + captured[2:]) and wire.tcp(named, captured)
    assert not named.records(f"b.www.{ZONE}", "A") and not named.records(f"other.{ZONE}", "A")
    proxy.explains("replay")
    if can_read:
        with proxy.reloading():
            named.kill()
            named.start()
        verified = lambda: proxy.metric("identity_requests_total", identity="local-ddns")  # noqa: E731
        before = verified()
        eventually(lambda: update(f"add c.www.{ZONE} 60 A 192.0.2.1") == 0 and verified() > before, "the key")


def test_the_server_transfers_between_its_own_views(site, start):
    conf = f"""options {{ directory "@FOLDER@"; {CONTAINED} recursion no; notify explicit; notify-delay 0; }};
        controls {{ }}; {CLIENT.statement} {(copy := Key("copy")).statement}
        view inside {{ match-clients {{ key {CLIENT.name}; }};
            zone "{ZONE}" {{ type primary; file "zone.db"; allow-update {{ any; }}; allow-transfer {{ any; }};
                also-notify {{ 127.0.0.1 key {copy.name}; }}; }}; }};
        view outside {{ zone "{ZONE}" {{ type secondary; primaries {{ 127.0.0.1 key {CLIENT.name}; }};
            allow-notify {{ any; }}; }}; }};"""
    named = start(Named, {"named.conf": conf, "zone.db": APEX})
    named.await_log("transferred serial")
    proxy = start(Interceptor, named, LOCAL)
    assert nsupdate(named, f"update add www.{ZONE} 60 A 192.0.2.1", key=CLIENT).returncode == 0
    eventually(lambda: named.records(f"www.{ZONE}", "A"), "the other view to have it")
    assert len(proxy.events(audit="transfer", result="NOERROR")) == 1 and proxy.metric("failures_total") == 0


def test_a_server_on_loopback_alone_is_intercepted(site, start):
    named = start(Named, simple("listen-on { 127.0.0.1; }; listen-on-v6 { none; };"))
    start(Interceptor, named, LOCAL + "unsigned.update = []")
    assert wire.rcode(wire.udp(named, addition("www").to_wire())) == wire.REFUSED


def test_fail_closed_covers_local_clients_but_not_another_daemon(site, start):
    named = start(Named, simple())
    with socket.socket(type=socket.SOCK_DGRAM) as resolver, socket.socket(type=socket.SOCK_DGRAM) as client:
        resolver.bind(("127.0.0.53", 53))
        resolver.settimeout(10)
        start(Interceptor, named, LOCAL + 'upstream.fail_closed = "signed"').kill()
        client.sendto(update := addition("www").to_wire(), ("127.0.0.53", 53))
        assert resolver.recv(512) == update
    with pytest.raises(TimeoutError):
        wire.udp(named, update, timeout=0.3)
    assert wire.rcode(wire.udp(named, QUERY)) == wire.NOERROR and not named.changes()


def test_a_wildcard_socket_is_intercepted_at_every_loopback_address(site, start):
    server = start(Nsd, CLIENT)
    start(Interceptor, server, LOCAL + "unsigned.query = []", [CLIENT])
    for address, flag in itertools.product(["127.0.0.1", "127.0.1.1", "127.9.9.9"], ["+tcp", "+notcp"]):
        answer = run("dig", flag, "+time=2", "+tries=1", f"@{address}", ZONE, "SOA").stdout
        assert "status: REFUSED" in answer, (address, flag)
