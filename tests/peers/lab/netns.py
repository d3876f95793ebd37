"""Two hosts of our own, each a network namespace, with one link between them."""

import contextlib
import ctypes
import os

from .process import run

CLONE_NEWNET = 0x40000000
libc = ctypes.CDLL(None, use_errno=True)
SERVER, CLIENT_HOST = "192.0.2.53", "192.0.2.9"
SERVER6, CLIENT_HOST6 = "2001:db8::53", "2001:db8::9"


def ip(command):
    result = run("ip", *command.split())
    assert result.returncode == 0, result.stdout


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
                ip("link set lo up")
                ip("link set eth0 up")
        yield client
    for namespace in (home, client, server):
        os.close(namespace)
