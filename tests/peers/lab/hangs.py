"""Ways to make a process, or one of its threads, stand still."""

import contextlib
import ctypes
import os
import re
from pathlib import Path

from .netns import libc, nft
from .process import eventually

PTRACE_DETACH, PTRACE_SEIZE, PTRACE_INTERRUPT, ALL_CHILDREN = 17, 0x4206, 0x4207, 0x40000000


@contextlib.contextmanager
def stopped(server):
    server.freeze()
    try:
        yield
    finally:
        server.thaw()


@contextlib.contextmanager
def frozen(server):
    """Freezes the process in a control group of its own, as `docker pause` does."""
    root = Path(re.search(r"(?m)^\S+ (\S+) cgroup2 ", Path("/proc/mounts").read_text())[1])
    own = re.search(r"(?m)^0::/(.*)", Path(f"/proc/{server.process.pid}/cgroup").read_text())[1]
    (group := root / own / f"frozen-{server.process.pid}").mkdir()
    try:
        (group / "cgroup.procs").write_text(str(server.process.pid))
        (group / "cgroup.freeze").write_text("1")
        yield
    finally:
        (group.parent / "cgroup.procs").write_text(str(server.process.pid))
        group.rmdir()


@contextlib.contextmanager
def one_udp_worker_stuck(server):
    threads = Path(f"/proc/{server.process.pid}/task").iterdir()
    thread = next(int(folder.name) for folder in threads if (folder / "comm").read_text() == "udp\n")

    def trace(request):
        assert libc.ptrace(ctypes.c_long(request), thread, None, None) == 0, os.strerror(ctypes.get_errno())

    trace(PTRACE_SEIZE)
    trace(PTRACE_INTERRUPT)
    os.waitpid(thread, ALL_CHILDREN)
    try:
        yield
    finally:
        trace(PTRACE_DETACH)


def await_lapse():
    eventually(lambda: "elements" not in nft("list set inet tsig_proxy_0 lease"), "the lapse", 10)
