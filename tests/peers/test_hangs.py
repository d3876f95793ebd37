"""A proxy that hangs, is down or restarts is no outage."""

import contextlib
import copy
import re
import socket
import subprocess

import pytest
from lab import wire
from lab.clients import addition, nsupdate
from lab.hangs import await_lapse, frozen, one_udp_worker_stuck, stopped
from lab.in_place import (
    MANY_RECORDS,
    PATHS,
    QUERY,
    Interceptor,
    Named,
    Port53,
    answered_by,
    is_served,
    simple,
    soa_is_served,
    transfers,
    who_answers,
)
from lab.keys import CLIENT
from lab.load import meanwhile
from lab.netns import OFFICE, PARTNER, SERVER, SERVER6, STRANGER6, nft, sysctl
from lab.process import eventually, free_port, run
from lab.servers import ZONE, Bind, Proxy

pytestmark = pytest.mark.root

OVER_UDP = PATHS[::2]
SIGNED, ALL = 'upstream.fail_closed = "signed"\n', "upstream.fail_closed = true\n"
HANGS = pytest.mark.parametrize("hang", [stopped, frozen, one_udp_worker_stuck])


@pytest.fixture
def named(site, start):
    return start(Named, simple(f"blackhole {{ {PARTNER}; }};", records=MANY_RECORDS))


def queries_are_answered(site, timeout=10):
    return all(soa_is_served(site, timeout=timeout, **path) for path in OVER_UDP)


@HANGS
def test_the_server_takes_over_from_a_hang_and_gives_back(site, start, named, hang):
    def ask():
        assert queries_are_answered(site)

    proxy = start(Interceptor, named, "workers = 2")
    assert "timeout 3s500ms" in nft("list set inet tsig_proxy_0 lease")
    with contextlib.ExitStack() as stack:
        with meanwhile(ask), hang(proxy):
            await_lapse()
            assert answered_by(site) == {"server"} and is_served(site) and transfers(site)
            meantime = [stack.enter_context(site.connect(*ends)) for ends in [(), (STRANGER6, SERVER6)]]
        eventually(lambda: answered_by(site) == {"proxy"}, "the proxy to take over")
        for connection in meantime:
            connection.send(QUERY)
            assert wire.rcode(connection.receive()) == wire.NOERROR
    proxy.await_log("taking over again")
    proxy.await_ready()
    assert is_served(site) and transfers(site) and proxy.metric("intercept_lapses_total") == 1


def test_an_update_that_was_queued_in_a_hang_does_not_undo_later_ones(site, start, named):
    proxy = start(Interceptor, named)
    over_udp, over_tcp = (wire.Chain(CLIENT).sign(addition(name).to_wire()) for name in ("udp", "tcp"))
    with site.connect() as connection, stopped(proxy):
        connection.send(over_tcp)
        assert not site.ask(over_udp, timeout=0.1)
        await_lapse()
        assert [wire.rcode(site.ask(update)) for update in (over_udp, over_tcp)] == [wire.NOERROR] * 2
        deletions = [f"update delete {name}.{ZONE}" for name in ("udp", "tcp")]
        assert nsupdate(named, *deletions, key=CLIENT).returncode == 0
    proxy.await_log("taking over again")
    assert not named.records(f"udp.{ZONE}", "A") + named.records(f"tcp.{ZONE}", "A")
    eventually(lambda: answered_by(site) == {"proxy"}, "the proxy to take over")
    assert wire.rcode(site.ask(wire.Chain(CLIENT).sign(addition("later").to_wire()))) == wire.NOERROR


def test_an_update_that_waits_for_its_turn_over_tcp_ends_with_the_lease(site, start):
    named = start(Named, simple("update-quota 1;"))
    proxy = start(Interceptor, named, "workers = 2")
    with site.connect() as first, site.connect() as second, stopped(named):
        first.send(wire.Chain(CLIENT).sign(addition("first").to_wire()))
        eventually(lambda: proxy.metric("upstream_in_flight", transport="tcp"), "the first update")
        second.send(wire.Chain(CLIENT).sign(addition("second").to_wire()))
        with one_udp_worker_stuck(proxy):
            proxy.await_log("the update was queued while the proxy hung")
    assert not named.records(f"second.{ZONE}", "A")


def test_a_stuck_worker_shows_in_the_health_checks(site, start, named):
    proxy = start(Interceptor, named, "workers = 2\nupstream.direct_queries = false")
    with one_udp_worker_stuck(proxy):
        await_lapse()
        assert is_served(site)
        eventually(lambda: proxy.metric("intercept_active") == 0, "the gauge")
        assert "no progress" in proxy.http("/healthz")[1] and "lapsed" in proxy.http("/readyz")[1]
        assert {proxy.http(path)[0] for path in ("/healthz", "/readyz")} == {503}
    proxy.await_ready()
    assert proxy.http("/healthz")[0] == 200


def test_systemds_watchdog_hears_only_from_a_proxy_that_works(start, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"{tmp_path}/notify")
        env = {"NOTIFY_SOCKET": f"{tmp_path}/notify", "WATCHDOG_USEC": "10000000"}
        proxy = start(Proxy, start(Bind), env=env)

        def heard(seconds):
            systemd.settimeout(seconds)
            with contextlib.suppress(TimeoutError, BlockingIOError):
                return systemd.recv(100).strip()

        assert {heard(10) for _ in range(3)} == {b"READY=1", b"WATCHDOG=1"}
        with one_udp_worker_stuck(proxy):
            eventually(lambda: proxy.http("/healthz")[0] == 503, "/healthz to fail")
            eventually(lambda: not heard(0), "the earlier notices")
            assert not heard(1.5)
        assert heard(10) == b"WATCHDOG=1"


def test_a_hang_does_not_keep_a_restarted_server_closed(site, start, named):
    proxy = start(Interceptor, named)
    named.kill()
    eventually(lambda: proxy.metric("intercept_endpoints") == 0, "the proxy to notice")
    with stopped(proxy):
        named.start()
        await_lapse()
        assert answered_by(site) == {"server"}


def test_renewing_the_lease_does_not_change_the_ruleset(site, start, named):
    """Another program that reads a large ruleset would have to start again at each change."""
    start(Interceptor, named)
    before, expiries = generation(), set()
    eventually(lambda: expiries.add(nft("list set inet tsig_proxy_0 lease")) or len(expiries) > 60, "a while")
    assert generation() == before and answered_by(site) == {"proxy"}


def generation():
    """The number of the ruleset, by NFT_MSG_GETGEN."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, 12) as netfilter:
        netfilter.send(bytes([20, 0, 0, 0, 16, 10, 1]).ljust(20, b"\0"))
        return netfilter.recv(1000)[24:28]


@contextlib.contextmanager
def killed(proxy):
    proxy.kill()
    yield
    proxy.start()


@contextlib.contextmanager
def lapsed(proxy):
    with stopped(proxy):
        await_lapse()
        yield


@pytest.mark.parametrize("outage", [killed, lapsed])
@pytest.mark.parametrize("setting", [SIGNED, ALL], ids=["signed", "true"])
def test_fail_closed_holds_while_the_proxy_is_down_or_hangs(site, start, named, setting, outage):
    proxy = start(Interceptor, named, setting)
    assert answered_by(site) == {"proxy"} and is_served(site) and proxy.direct_queries() == 2
    update = addition("www").to_wire()
    with outage(proxy):
        assert queries_are_answered(site, 10 if setting == SIGNED else 0.3) == (setting == SIGNED)
        for message in (wire.Chain(CLIENT).sign(QUERY), update, wire.Chain(CLIENT).sign(update)):
            assert not any(site.ask(message, timeout=0.1, **path) for path in OVER_UDP)
        assert not any(site.ask(QUERY, timeout=0.2, **path) for path in PATHS[1::2])
        assert not named.changes()
    eventually(lambda: answered_by(site, timeout=0.5) == {"proxy"}, "the proxy to take over")


def test_what_fail_closed_lets_through_follows_a_reload(site, start, named):
    proxy = start(Interceptor, named, SIGNED)
    with proxy.reloading():
        proxy.configure(SIGNED + f'unsigned.query = ["{OFFICE}"]')
    proxy.kill()
    assert not site.ask(QUERY, timeout=0.3)


@contextlib.contextmanager
def slow_transfer(site, *ends):
    """A transfer that stalls for as long as the block lasts, and is then whole."""
    chain = wire.Chain(CLIENT)
    with site.clients():
        sysctl("ipv4/tcp_rmem", "4096 8192 8192")
    with site.connect(*ends) as connection:
        connection.send(chain.sign(wire.message([wire.question(ZONE, 252)])))
        messages, count = [connection.receive()], 0
        yield
        while (count := count + len(wire.records(chain.verify(messages[-1])))) < 2004:
            messages.append(connection.receive())
    assert count == 2004


def successor_of(proxy, stack, name):
    """Starts a proxy with the same settings, and so the same store and ports."""
    successor = copy.copy(proxy)
    (folder := proxy.folder / name).mkdir()
    successor.folder = folder
    stack.callback(successor.kill)
    successor.start()
    return successor


@pytest.mark.parametrize("setting", ["", SIGNED, ALL], ids=["open", "signed", "true"])
def test_a_successor_takes_over_while_the_old_proxy_finishes_its_transfers(site, start, named, setting):
    settings = f'{setting}state_dir = "state"\nlisten = ["127.0.0.1:{free_port()}"]\nlimits.drain = "2m"'
    first = start(Interceptor, named, settings)
    issued = first.create("issued")
    with contextlib.ExitStack() as stack:
        with slow_transfer(site):
            assert not site.ask(wire.Chain(CLIENT).sign(QUERY), PARTNER, timeout=0.1)
            first.process.terminate()
            second = successor_of(first, stack, "second")
            assert answered_by(site) == {"proxy"} and is_served(site) and transfers(site)
            with slow_transfer(site, STRANGER6, SERVER6):
                second.process.terminate()
                third = successor_of(first, stack, "third")
                assert answered_by(site) == {"proxy"} and is_served(site)
                assert [first.process.poll(), second.process.poll()] == [None, None]
        assert [first.process.wait(30), second.process.wait(30)] == [0, 0]
        assert "stopped" in first.log and "unfinished" not in first.log + second.log
        assert answered_by(site) == {"proxy"} and transfers(site)
        assert issued.name in [key["name"].rstrip(".") for key in third.listing()]
        third.stop()
    assert nft("list tables") == ("table inet tsig_proxy_0_closed\n" if setting else "")


def test_no_other_socket_gets_the_port_that_a_draining_proxy_still_rewrites(site, start, named):
    proxy = start(Interceptor, named, 'limits.drain = "2m"')
    port = int(re.search(r"tcp dport set (\d+) accept", nft("list chain inet tsig_proxy_0 to_53"))[1])
    with slow_transfer(site), socket.socket() as other:
        proxy.process.terminate()
        eventually(lambda: f":{port} " not in run("ss", "-Hltn").stdout, "the listener to close")
        with pytest.raises(OSError, match="in use"):
            other.bind(("127.0.0.1", port))


@pytest.mark.parametrize("has_successor", [False, True])
def test_a_client_may_have_an_upstream_port_of_a_proxy_that_drains(site, start, named, has_successor):
    """An update that the server ignores keeps the proxy's UDP sockets open."""
    proxy = start(Interceptor, Port53, 'limits.drain = "2m"', keys=[CLIENT])
    port = int(re.search(r"elements = { (\d+)", nft("list set inet tsig_proxy_0 uplinks"))[1])
    assert not site.ask(wire.Chain(CLIENT).sign(addition("www").to_wire()), PARTNER, timeout=0.1)
    proxy.process.terminate()
    eventually(lambda: "update @sharing4" in nft("list ruleset"), "the drain")
    with contextlib.ExitStack() as stack, site.socket(socket.SOCK_DGRAM, port=port) as sock:
        if has_successor:
            successor_of(proxy, stack, "second")
        for query in (QUERY, wire.Chain(CLIENT).sign(QUERY)):
            sock.sendto(query, (SERVER, 53))
            assert wire.rcode(sock.recv(512)) == wire.NOERROR
        assert proxy.process.poll() is None


def test_a_query_that_the_server_has_dropped_does_not_hold_up_the_exit(site, start, named):
    proxy = start(Interceptor, named, ALL + 'limits.drain = "1h"\nupstream.timeout = "1m"')
    assert not site.ask(wire.Chain(CLIENT).sign(QUERY), PARTNER, timeout=0.1)
    proxy.stop()


def test_an_update_that_is_under_way_at_the_stop_gets_its_answer(site, start, named):
    proxy = start(Interceptor, named)
    with site.socket(socket.SOCK_DGRAM) as sock:
        with stopped(named):
            sock.sendto(wire.Chain(CLIENT).sign(addition("www").to_wire()), (SERVER, 53))
            eventually(lambda: proxy.metric("upstream_in_flight") == 1, "the update")
            proxy.process.terminate()
            with pytest.raises(subprocess.TimeoutExpired):
                proxy.process.wait(1.5)
            assert "shutting down" in proxy.http("/readyz")[1]
        assert wire.rcode(sock.recv(512)) == wire.NOERROR
    assert proxy.process.wait(30) == 0


def test_with_fail_closed_it_serves_on_until_its_transfers_have_ended(site, start, named):
    """systemd starts no successor before that."""
    proxy = start(Interceptor, named, ALL)
    with slow_transfer(site):
        proxy.process.terminate()
        proxy.await_log("draining")
        assert all(who_answers(site) == "proxy" and is_served(site) for _ in range(20))
    assert proxy.process.wait(30) == 0


def test_with_fail_closed_it_serves_on_until_a_slow_query_over_tcp_has_its_answer(site, start, named):
    proxy = start(Interceptor, named, ALL)
    with site.connect() as connection:
        with stopped(named):
            connection.send(QUERY)
            eventually(lambda: proxy.metric("upstream_in_flight") == 1, "the query")
            proxy.process.terminate()
            with pytest.raises(subprocess.TimeoutExpired):
                proxy.process.wait(1.2)
            assert proxy.metric("intercept_active") == 1
        assert wire.rcode(connection.receive()) == wire.NOERROR
    assert proxy.process.wait(30) == 0


def test_a_client_that_has_vanished_does_not_keep_the_ports_closed(site, start, named):
    proxy = start(Interceptor, named, ALL + 'limits.drain = "1h"')
    with site.connect() as connection:
        connection.send(QUERY)
        connection.receive()
        with site.clients():
            nft("table inet gone { chain c { type filter hook input priority 0; policy drop; }; }")
        proxy.stop()


def test_a_successor_cuts_the_drain_delay_short(site, start, named):
    first = start(Interceptor, named, 'limits.drain_delay = "1m"')
    first.process.terminate()
    with contextlib.ExitStack() as stack:
        successor_of(first, stack, "second")
        assert first.process.wait(30) == 0 and answered_by(site) == {"proxy"}


def test_a_successor_has_its_predecessors_fail_closed_table_though_the_server_is_down(site, start, named):
    first = start(Interceptor, named, ALL + 'limits.drain_delay = "1m"')
    named.kill()
    eventually(lambda: first.metric("intercept_endpoints") == 0, "the proxy to notice")
    first.process.terminate()
    first.await_log("draining")
    second = start(Interceptor, named, ready=False)
    assert first.process.wait(30) == 0
    named.start()
    second.await_ready()
    second.stop()
    assert nft("list tables") == "" and answered_by(site) == {"server"}


def test_the_proxy_of_another_server_leaves_a_fail_closed_table_alone(site, start, named):
    start(Interceptor, named, ALL).kill()
    other = start(Named, simple("listen-on port 5353 { any; }; listen-on-v6 { none; };"), port=5353)
    start(Interceptor, other)
    assert not site.ask(QUERY, timeout=0.3)
