"""Interception beside the rules of other programs. The rules are theirs, but the programs do not run."""

import contextlib
import socket
from pathlib import Path
from types import SimpleNamespace

import pytest
from lab import wire
from lab.clients import addition, nsupdate
from lab.in_place import (
    FIREWALL,
    MANY_RECORDS,
    MASQUERADE,
    PATHS,
    QUERY,
    Interceptor,
    Named,
    answered_by,
    is_served,
    simple,
    soa_is_served,
    transfers,
    who_answers,
)
from lab.keys import CLIENT
from lab.netns import (
    CLIENT_HOST,
    CLIENT_HOST6,
    OFFICE,
    SECOND_ADDRESS,
    SERVER,
    SERVER6,
    STRANGER,
    STRANGER6,
    ip,
    nft,
    sysctl,
)
from lab.process import Server, eventually, program, run
from lab.relay import tcp_relay
from lab.servers import BINARY, ZONE, cli

pytestmark = pytest.mark.root

TAILNET = "100.101.102.103"
WITHOUT_PTRACE = [program("setpriv"), "--bounding-set=-all,+net_admin"]


def table(hook, rules, kind="filter"):
    return f"table inet neighbour {{ chain c {{ type {kind} hook {hook}; {'; '.join(rules)}; }}; }}"


def iptables(command):
    def apply():
        result = run(*command.split())
        assert result.returncode == 0, result.stdout

    return apply


# In each of these, eth0 stands for the program's own interface.
NEIGHBOURS = {
    "Docker": [
        iptables(f"iptables -t raw -A PREROUTING -d {TAILNET} ! -i eth0 -j DROP"),
        iptables(f"ip6tables -t raw -A PREROUTING -d {STRANGER6} ! -i eth0 -j DROP"),
        iptables("iptables -t nat -A POSTROUTING -s 100.64.0.0/10 ! -o eth0 -j MASQUERADE"),
    ],
    "Tailscale": [iptables("iptables -I INPUT ! -i eth0 -s 100.64.0.0/10 -j DROP")],
    "Tailscale, legacy": [iptables("iptables-legacy -I INPUT ! -i eth0 -s 100.64.0.0/10 -j DROP")],
    "wg-quick": [
        lambda: nft(
            table(
                "prerouting priority raw",
                [
                    f"iifname != eth0 ip daddr {SERVER} fib saddr type != local drop",
                    f"iifname != eth0 ip6 daddr {SERVER6} fib saddr type != local drop",
                    "meta l4proto udp meta mark set ct mark",
                ],
            )
        )
    ],
    "marks": [lambda: nft(table("output priority mangle", ["meta mark set 7"], "route"))],
}


@pytest.fixture
def named(site, start):
    return start(Named, simple(records=MANY_RECORDS))


def doctor(proxy, **options):
    result = cli("doctor", *proxy.flags, **options)
    return result.returncode, result.stdout


def preloading(name, folder):
    """The environment in which a program meets the kernel that lab/NAME.c imitates."""
    library = folder / f"{name}.so"
    built = run("cc", "-shared", "-fPIC", "-o", library, Path(__file__).parent / f"lab/{name}.c")
    assert built.returncode == 0, built.stdout
    return {"LD_PRELOAD": str(library)}


@pytest.mark.parametrize("is_first", [True, False], ids=["before", "after"])
@pytest.mark.parametrize("neighbour", NEIGHBOURS)
def test_a_neighbours_clients_are_served_and_governed(site, start, named, neighbour, is_first):
    with site.clients():
        ip(f"address add {TAILNET} dev lo")
    grant = f'[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["update", "transfer"]\nnames = ["www.{ZONE}"]'
    proxy = None if is_first else start(Interceptor, named, grant)
    for apply in NEIGHBOURS[neighbour]:
        apply()
    proxy = proxy or start(Interceptor, named, grant)
    if neighbour == "Docker":
        eventually(lambda: "keep_source" in nft("list chains"), "the chains against NAT")
    for path in [*PATHS[2:], *({"source": TAILNET, "tcp": tcp} for tcp in (False, True))]:
        for name, rcode in [("www", wire.NOERROR), ("other", wire.REFUSED)]:
            assert wire.rcode(site.ask(wire.Chain(CLIENT).sign(addition(name).to_wire()), **path)) == rcode
    assert f" {TAILNET}#" in named.log and f" {STRANGER6}#" in named.log and is_served(site)
    assert proxy.check("interception")["ok"] and doctor(proxy)[0] == 0


def test_routing_rules_neither_matter_nor_change(site, start, named):
    """wg-quick adds two rules without a priority, and systemd-networkd removes rules of others."""
    routing = lambda: [run("ip", family, "rule").stdout for family in ("-4", "-6")]  # noqa: E731
    before, proxy = routing(), start(Interceptor, named)
    assert routing() == before
    for family, gateway in [("-4", CLIENT_HOST), ("-6", CLIENT_HOST6)]:
        ip(f"{family} route add default via {gateway} table 51820")
        ip(f"{family} rule add not fwmark 51820 table 51820")
        ip(f"{family} rule add table main suppress_prefixlength 0")
    ip(f"rule add priority 1 from {SERVER} table 51820")
    sysctl("ipv4/conf/all/src_valid_mark", 1)
    assert answered_by(site) == {"proxy"} and is_served(site) and transfers(site) and transfers(site, SERVER6)
    assert "32764:" in routing()[1] and proxy.http("/readyz")[0] == 200


def block(client, more=""):
    """A rule that no disguise gets past."""
    field = "ip6" if ":" in client else "ip"
    nft(table("output priority 0", [f"oif lo {field} saddr {client} {more} drop"]))


@pytest.mark.parametrize("path", PATHS, ids=str)
def test_a_client_whose_path_is_blocked_is_left_to_the_server(site, start, named, path):
    proxy = start(Interceptor, named)
    block(path["source"])
    assert not soa_is_served(site, CLIENT, timeout=10 if path["tcp"] else 0.3, **path)
    proxy.explains("path_blocked")
    assert who_answers(site, **path) == "server"
    assert who_answers(site, **path | {"tcp": not path["tcp"]}) == "server"
    assert who_answers(site, source=OFFICE) == "proxy" and proxy.http("/readyz")[0] == 200
    assert "iif lo accept" in proxy.explains("path_blocked", path["source"])["message"]
    check, (status, text) = proxy.check("interception"), doctor(proxy)
    for report in (check["detail"], text):
        assert "path_blocked" in report and path["source"] in report and "iif lo accept" in report
    assert not check["ok"] and status == 1 and proxy.metric("intercept_blocked_paths") == 2
    with site.connect(path["source"], path["to"]) as connection:
        nft("flush ruleset")
        eventually(lambda: who_answers(site, **path) == "proxy", "the proxy to take the client back")
        connection.send(QUERY)
        assert connection.receive()
    eventually(lambda: proxy.check("interception")["ok"], "the check")


def test_a_blocked_reply_is_noticed_too_and_only_for_its_transport(site, start, named):
    proxy = start(Interceptor, named)
    nft(table("postrouting priority 0", [f"oif lo ip saddr {STRANGER} tcp sport 53 drop"]))
    assert not soa_is_served(site, tcp=True)
    proxy.explains("path_blocked")
    assert [who_answers(site, tcp=tcp) for tcp in (False, True)] == ["proxy", "server"]


def test_with_fail_closed_a_blocked_client_gets_only_its_queries_answered(site, start, named):
    proxy = start(Interceptor, named, 'upstream.fail_closed = "signed"')
    block(STRANGER)
    assert not soa_is_served(site, CLIENT, timeout=0.3)
    proxy.explains("path_blocked")
    assert [who_answers(site, tcp=tcp, timeout=0.3) for tcp in (False, True)] == [None, None]
    assert soa_is_served(site) and who_answers(site, source=OFFICE) == "proxy"


def test_a_server_that_ignores_a_client_is_no_blocked_path(site, start):
    proxy = start(Interceptor, start(Named, simple("rate-limit { all-per-second 1; };")))
    assert not all(soa_is_served(site, CLIENT, timeout=1.5) for _ in range(8))
    assert who_answers(site) == "proxy" and proxy.metric("intercept_blocked_paths") == 0


def test_every_address_is_tested(site, start):
    addresses = [f"192.0.2.{number}" for number in range(100, 140)]
    for address in addresses:
        ip(f"address add {address}/24 dev eth0")
    proxy = start(Interceptor, start(Named, simple()))
    nft(table("input priority 0", [f"iif lo ip daddr {addresses[30]} tcp dport 53 drop"]))
    eventually(lambda: f"{addresses[30]}:53/tcp" in proxy.http("/readyz")[1], "the reason")
    assert "path_blocked" in proxy.http("/readyz")[1] and proxy.metric("intercept_active") == 0
    assert [who_answers(site, to=addresses[30], tcp=tcp) for tcp in (False, True)] == ["proxy", "server"]
    assert answered_by(site) == {"proxy"}
    proxy.stop()
    before, (status, text) = nft("list ruleset"), doctor(proxy)
    assert status == 1 and f"{addresses[30]}:53/tcp" in text and nft("list ruleset") == before
    proxy = start(Interceptor, proxy.upstream, ready=False)
    assert proxy.http("/readyz")[0] == 503 and answered_by(site) == {"proxy"}
    nft("flush ruleset")
    proxy.await_ready()


def test_it_steps_aside_while_the_firewall_drops_all_its_loopback_traffic(site, start, named):
    proxy = start(Interceptor, named)
    strict = FIREWALL.replace("iif lo accept", "ip daddr 127.0.0.1 accept")
    strict = strict.replace("meta l4proto", "iif eth0 meta l4proto")
    strict = strict.replace("ct state established,related accept", "iif eth0 ct state established accept", 1)
    nft(strict)
    eventually(lambda: answered_by(site, timeout=0.3) == {"server"}, "the server to take over")
    assert "the firewall drops" in proxy.http("/readyz")[1] and is_served(site)
    nft("flush ruleset")
    proxy.await_ready()
    assert answered_by(site) == {"proxy"}
    proxy.stop()
    nft(strict)
    result = run(BINARY, "run", "--intercept", "--http", "127.0.0.1:0")
    assert result.returncode == 1 and "iif lo accept" in result.stdout, result.stdout


def test_notrack_stays_in_effect_for_what_the_proxy_forwards(site, start, named):
    nft(
        MASQUERADE
        + """\ntable inet raw {
            chain in { type filter hook prerouting priority raw; th dport 53 notrack; }
            chain out { type filter hook output priority raw; th sport 53 notrack; }
        }"""
    )
    start(Interceptor, named)
    eventually(lambda: "notrack" in nft("list chain inet tsig_proxy_0 own_output"), "the rule")
    assert answered_by(site) == {"proxy"} and is_served(site) and transfers(site)
    entries = Path("/proc/thread-self/net/nf_conntrack").read_text()
    assert "127.0.0.1" in entries and STRANGER not in entries and "0077:" not in entries


def istio():
    """Inbound TCP goes to the mesh's proxy, which connects from 127.0.0.6."""
    nft(table("prerouting priority dstnat", ["meta nfproto ipv4 tcp dport 53 redirect to 15006"], "nat"))
    return tcp_relay(15006, "127.0.0.6", (SERVER, 53))


def test_in_a_mesh_tcp_is_governed_with_intercept_local_and_reported_without(site, start):
    named = start(Named, simple(zone="allow-update { any; };"))

    def update(name, key=None):
        with site.clients():
            command = f"update add {name}.{ZONE} 60 A 192.0.2.1"
            return nsupdate(named, command, key=key, host=SERVER, args=["-v"]).returncode

    with istio():
        proxy = start(Interceptor, named, "unsigned.update = []\nupstream.intercept_local = true")
        assert [update("signed", CLIENT), update("unsigned")] == [0, 2]
        assert [line.split()[2] for line in named.changes()] == [f"signed.{ZONE}."]
        assert proxy.events(audit="update", identity=CLIENT.name) and proxy.http("/readyz")[0] == 200
        proxy.stop()
        proxy = start(Interceptor, named)
        assert soa_is_served(site, tcp=True)
        eventually(lambda: "intercept_local" in proxy.http("/readyz")[1], "the reason")
        assert proxy.metric("intercept_active") == 0


def test_the_relay_of_a_published_port_is_not_taken_for_health(site, start, tmp_path):
    """A second BIND stands for the relay, as it answers like one."""
    with site.clients():
        container = start(Named, simple(f"listen-on {{ {OFFICE}; }}; listen-on-v6 {{ none; }};"))
    relay = start(Named, simple())
    sysctl("ipv4/ip_forward", 1)
    nft(
        MASQUERADE
        + "\n"
        + table("prerouting priority dstnat", [f"ip daddr {SERVER} dnat ip to {OFFICE}"], "nat")
    )
    proxy = start(Interceptor, SimpleNamespace(port=53), f'upstream.address = "{SERVER}"', [CLIENT])
    assert who_answers(site) == "server" and container.process.poll() is relay.process.poll() is None
    eventually(lambda: "published port" in proxy.http("/readyz")[1], "the reason")
    assert proxy.metric("intercept_active") == 0
    nft("delete table inet neighbour")
    assert who_answers(site) == "proxy"
    proxy.await_ready()


@contextlib.contextmanager
def dnsmasq(folder, *options):
    other = Server(folder)
    other.spawn(
        program("dnsmasq"), *"--no-daemon --conf-file=/dev/null --no-resolv --no-hosts".split(), *options
    )
    try:
        other.await_log("started")
        yield
    finally:
        other.kill()


@pytest.mark.parametrize(
    "addresses",
    [[], [SECOND_ADDRESS], [SECOND_ADDRESS, "127.0.0.1"]],
    ids=["wildcard", "one", "loopback too"],
)
def test_another_daemon_is_not_taken_for_a_bind_that_is_down(site, start, tmp_path, addresses):
    """The proxy may not see who owns a socket, as under its unit."""
    (tmp_path / "named").mkdir()
    named, options = Named(tmp_path / "named", simple()), [f"--listen-address={it}" for it in addresses]
    with contextlib.ExitStack() as stack:
        with dnsmasq(tmp_path, *options, *["--bind-interfaces"] * bool(addresses)):
            proxy = start(Interceptor, named, wrapper=WITHOUT_PTRACE, ready=False)
            eventually(lambda: "no DNS server" in proxy.http("/readyz")[1], "the reason")
            assert proxy.metric("intercept_active") == 0
        stack.callback(named.kill)
        named.start()
        proxy.await_ready()
        assert answered_by(site) == {"proxy"}


def test_a_socket_that_is_bound_to_a_device_is_reported(site, start, named):
    with socket.socket(type=socket.SOCK_DGRAM) as free, socket.socket(type=socket.SOCK_DGRAM) as bound:
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth0")
        free.bind((SERVER, 5300)), bound.bind((SECOND_ADDRESS, 5300))
        settings = f'upstream.address = "{SERVER}:5300"'
        proxy = start(Interceptor, SimpleNamespace(port=5300), settings, [CLIENT], ready=False)
        assert "bound to a device" in proxy.http("/readyz")[1] and proxy.metric("intercept_active") == 0


@pytest.mark.parametrize("wrapper", [[], WITHOUT_PTRACE], ids=["root", "unit"])
def test_a_kernel_without_udp_diag(site, start, named, tmp_path, wrapper):
    proxy = start(Interceptor, named, wrapper=wrapper, env=preloading("no_udp_diag", tmp_path))
    assert answered_by(site) == {"proxy"} and is_served(site) and proxy.events(udp_diag=False)


def test_doctor_says_what_an_older_kernel_hides_from_it(site, start, named, tmp_path):
    proxy = start(Interceptor, named)
    status, text = doctor(proxy, env=preloading("private_sets", tmp_path))
    assert status == 0 and "this kernel hides the clients" in text and "drops no test" in text, text
    assert "this kernel hides" not in doctor(proxy)[1]
