"""Two hosts of our own, each a network namespace, with one link between them."""

import contextlib
import ctypes
import os
import socket

from .process import eventually, run
from .wire import Connection

CLONE_NEWNET = 0x40000000
libc = ctypes.CDLL(None, use_errno=True)
SERVER, CLIENT_HOST = "192.0.2.53", "192.0.2.9"
SERVER6, CLIENT_HOST6 = "2001:db8::53", "2001:db8::9"

# A site's server has a second address, and its client host routes for several more networks.
SECOND_ADDRESS = "192.0.2.54"
PARTNER, STRANGER, OFFICE, STRANGER6 = "198.51.100.20", "203.0.113.30", "10.4.0.40", "2001:db8:77::7"


def ip(command):
    result = run("ip", *command.split())
    assert result.returncode == 0, result.stdout


def add_address(address):
    """Returns once `address` works on eth0. Even with `nodad`, the kernel routes an IPv6 one only later."""
    ip(f"address add {address} dev eth0" + (" nodad" if ":" in address else ""))
    routes = ("ip", "route", "show", "table", "all", "type", "local")
    eventually(lambda: f"local {address.partition('/')[0]} " in run(*routes).stdout, "the address's route")


def nft(script):
    result = run("nft", "-f", "-", stdin=script)
    assert result.returncode == 0, result.stdout
    return result.stdout


def sysctl(name, value):
    """Sets one of the current network namespace's settings, such as `ipv4/ip_forward`."""
    with open(f"/proc/sys/net/{name}", "w") as setting:
        setting.write(str(value))


def _current():
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


@contextlib.contextmanager
def inside(namespace):
    """Holds for this thread, and for the threads and processes that it starts."""
    before = _current()
    try:
        assert libc.setns(namespace, CLONE_NEWNET) == 0, "this needs root; leave it out with -m 'not root'"
        yield
    finally:
        libc.setns(before, CLONE_NEWNET)
        os.close(before)


@contextlib.contextmanager
def two_hosts():
    """The block runs on the server, and gets the client's namespace."""
    home = _current()
    with inside(home):
        assert libc.unshare(CLONE_NEWNET) == 0
        client = _current()
        assert libc.unshare(CLONE_NEWNET) == 0
        server = _current()
        ip(f"link add eth0 type veth peer name eth0 netns /proc/{os.getpid()}/fd/{client}")
        for host, v4, v6 in [(server, SERVER, SERVER6), (client, CLIENT_HOST, CLIENT_HOST6)]:
            with inside(host):
                ip(f"address add {v4}/24 dev eth0")
                ip(f"address add {v6}/64 dev eth0 nodad")
                sysctl("ipv6/conf/eth0/accept_dad", 0)
                ip("link set lo up")
                ip("link set eth0 up")
        for host in (server, client):
            with inside(host):
                eventually(lambda: "fe80::" in run("ip", "address", "show", "eth0").stdout, "the link")
        yield client
    for namespace in (home, client, server):
        os.close(namespace)


class Site:
    """Two hosts that stay until the site is closed. Its clients are on several networks."""

    def __init__(self):
        with two_hosts() as client:
            self._server, self._clients = _current(), os.dup(client)
            ip(f"address add {SECOND_ADDRESS}/24 dev eth0")
            # A closed port is then reported at once, however often it is asked.
            sysctl("ipv4/icmp_ratemask", 0)
            ip(f"route add default via {CLIENT_HOST}")
            ip(f"-6 route add default via {CLIENT_HOST6}")
        with self.clients():
            # A client that has one of the proxy's own ports does not go direct, so only a test that
            # means to gets one.
            sysctl("ipv4/ip_local_port_range", "10000 30000")
            for address in (PARTNER, STRANGER, OFFICE, STRANGER6):
                ip(f"address add {address} dev lo")

    def server(self):
        return inside(self._server)

    def clients(self):
        return inside(self._clients)

    def socket(self, kind, source=STRANGER, port=0, timeout=10):
        """A client's socket, which works from any namespace."""
        with self.clients():
            sock = socket.socket(socket.AF_INET6 if ":" in source else socket.AF_INET, kind)
        sock.settimeout(timeout)
        sock.bind((source, port))
        return sock

    def connect(self, source=STRANGER, to=SERVER, port=53, timeout=10, source_port=0):
        with contextlib.ExitStack() as on_error:
            sock = on_error.enter_context(self.socket(socket.SOCK_STREAM, source, source_port, timeout))
            sock.connect((to, port))
            on_error.pop_all()
        return Connection(sock)

    def ask(self, message, source=STRANGER, to=SERVER, port=53, tcp=False, timeout=10):
        """The first reply, or None if the request is dropped or the port is closed."""
        with contextlib.suppress(TimeoutError, ConnectionError):
            if tcp:
                with self.connect(source, to, port, timeout) as connection:
                    connection.send(message)
                    return connection.receive()
            with self.socket(socket.SOCK_DGRAM, source, timeout=timeout) as sock:
                sock.connect((to, port))
                sock.send(message)
                return sock.recv(65535)

    def close(self):
        os.close(self._server)
        os.close(self._clients)
