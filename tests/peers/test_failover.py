"""An upstream that is given by name, or as a list."""

import threading

import pytest
from lab import wire
from lab.clients import addition, ask, nsupdate, query
from lab.keys import CLIENT, UPSTREAM
from lab.process import eventually, free_port
from lab.scripted import Scripted
from lab.servers import ZONE, Bind, Proxy, cli


def primary(start, label, **options):
    records = f"who TXT {label}\n"
    return start(Bind, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}", records=records, **options)


def listing(*servers):
    return f"upstream.address = {[f'127.0.0.1:{server.port}' for server in servers]}\n"


def who(proxy, tcp=False):
    answer = ask(proxy, query(f"who.{ZONE}", "TXT"), CLIENT, tcp).answer
    return answer[0][0].strings[0].decode() if answer else None


def add(proxy, label, *args):
    return nsupdate(proxy, f"update add {label}.{ZONE} 60 A 192.0.2.1", key=CLIENT, args=args).returncode


def holders(label, *servers):
    return [bool(server.records(f"{label}.{ZONE}", "A")) for server in servers]


class Hosts:
    """A hosts file that only the proxy reads."""

    def __init__(self, folder, text):
        self.path = folder / "hosts"
        self.env = {"LD_PRELOAD": "libnss_wrapper.so", "NSS_WRAPPER_HOSTS": str(self.path)}
        self.write(text)

    def write(self, text):
        self.path.with_suffix(".new").write_text(text + "\n")
        self.path.with_suffix(".new").replace(self.path)


@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_the_first_server_that_answers_gets_the_requests(start, fault):
    first, second, third = (primary(start, label) for label in "abc")
    proxy = start(Proxy, first, listing(first, second, third), resign=True)
    assert add(proxy, "before") == 0 and holders("before", first, second, third) == [True, False, False]

    getattr(first, fault)()
    eventually(lambda: proxy.metric("upstream_switches_total") == 1, "the failover")
    assert who(proxy) == who(proxy, tcp=True) == "b"
    assert add(proxy, "during") == add(proxy, "by-tcp", "-v") == 0
    proxy.await_ready()
    with proxy.reloading():
        proxy.configure(listing(first, second, third) + "limits.transfers = 5")
    assert who(proxy) == "b"

    first.start() if fault == "kill" else first.thaw()
    eventually(lambda: who(proxy) == "a", "the return")
    assert holders("during", first, second, third) == [False, True, False]
    assert proxy.metric("upstream_switches_total") == 2


@pytest.mark.parametrize("tcp", [False, True])
def test_an_update_that_one_server_may_have_is_not_sent_to_another(start, tcp):
    arrived = threading.Event()

    def swallow(_request):
        arrived.set()
        yield from ()

    first, second = start(Scripted, swallow), primary(start, "b")
    proxy = start(Proxy, first, listing(first, second) + 'upstream.timeout = "3s"', resign=True)
    update = wire.Chain(CLIENT).sign(addition("once").to_wire())
    replies, exchange = [], wire.tcp if tcp else wire.udp
    send = threading.Thread(target=lambda: replies.append(exchange(proxy, update)))
    send.start()
    assert arrived.wait(10)
    first.kill()
    eventually(lambda: proxy.metric("upstream_switches_total"), "the failover")
    send.join()
    replies.append(exchange(proxy, update))
    assert [wire.rcode(reply) for reply in replies] == [wire.SERVFAIL] * 2
    assert add(proxy, "other") == 0 and holders("once", second) == [False]


def test_a_server_that_is_down_at_the_start_or_is_the_proxy_itself_is_passed_over(start, tmp_path):
    bind, port = primary(start, "a"), free_port()
    hosts = Hosts(tmp_path, "127.0.0.1 self.test")
    servers = [f"self.test:{port}", f"127.0.0.1:{free_port()}", f"127.0.0.1:{bind.port}"]
    proxy = start(Proxy, bind, f"upstream.address = {servers}", port=port, env=hosts.env)
    assert who(proxy) == "a"
    probes = proxy.metric("failures_total", cause="upstream_loop")
    eventually(lambda: proxy.metric("failures_total", cause="upstream_loop") > probes + 3, "more probes")
    assert who(proxy) == "a" and proxy.metric("upstream_switches_total") == 1


def test_a_host_name_is_followed_as_it_changes(start, tmp_path):
    old, new = primary(start, "old"), primary(start, "new")
    port = free_port()
    for address, bind in (("127.0.0.2", old), ("[::1]", new)):
        start(Proxy, bind, listen=[address], port=port)
    hosts = Hosts(tmp_path, "127.0.0.9 other.test")
    settings = f'upstream.address = "bind.test:{port}"'
    proxy = start(Proxy, old, settings, env=hosts.env, ready=False)

    eventually(lambda: "has no known address" in proxy.http("/readyz")[1], "the reason")
    assert who(proxy) is None and who(proxy, tcp=True) is None and add(proxy, "a") == 2
    assert "cannot find server bind.test" in proxy.log
    proxy.explains("upstream_unreachable", "has no known address")
    hosts.write("127.0.0.2 bind.test")
    proxy.await_ready()
    assert who(proxy) == "old"

    hosts.write("::1 bind.test")
    eventually(lambda: who(proxy) == who(proxy, tcp=True) == "new", "the new address")
    hosts.write("127.0.0.9 other.test")
    proxy.await_log("its last addresses stay in use")
    assert who(proxy) == "new"


def test_passthrough_is_shown_anew_for_the_next_server(start):
    def careless(request):
        yield request.reply()

    first, second = primary(start, "a"), start(Scripted, careless)
    proxy = start(Proxy, first, listing(first, second) + 'keys.passthrough = ["*.legacy"]')
    assert proxy.metric("passthrough_active") == 1
    first.kill()
    proxy.await_log("passthrough is suspended")
    assert proxy.metric("passthrough_active") == 0


def test_doctor_checks_every_server(start, tmp_path):
    good, keyless = primary(start, "a"), start(Bind)
    (tmp_path / "keys").write_text(UPSTREAM.statement)
    hosts = Hosts(tmp_path, "127.0.0.1 bind.test\n127.0.0.3 bind.test")
    flags = ["doctor", "--keys", tmp_path / "keys", "--upstream-key", UPSTREAM.name]
    flags += ["--upstream", f"bind.test:{good.port}"]
    result = cli(*flags, env=hosts.env)
    assert result.returncode == 0 and "warn  upstream bind.test at 127.0.0.3" in result.stdout, result.stdout
    result = cli(*flags, "--upstream", f"127.0.0.1:{keyless.port}", env=hosts.env)
    assert result.returncode == 1 and "rejects our key" in result.stdout


@pytest.mark.parametrize("address", ["10.0.0.256", "bind:0", "udp://bind", "[::1]", "a b", "0.0.0.0", ""])
def test_a_mistyped_address_is_not_taken_for_a_name(address):
    result = cli("check", "--upstream", address)
    assert result.returncode == 1 and "upstream.address: " in result.stdout
