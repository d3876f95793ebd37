"""Starting, watching and stopping the processes of a test."""

import contextlib
import itertools
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

# Each pytest worker has its own range, below the kernel's ephemeral ports.
_first_port = 20000 + 2000 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
_ports = itertools.cycle(range(_first_port, _first_port + 2000))


def free_port():
    for port in _ports:
        try:
            for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                with socket.socket(socket.AF_INET, kind) as probe:
                    probe.bind(("127.0.0.1", port))
            return port
        except OSError:
            continue


def program(name):
    path = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    assert path, f"{name} is not installed; run tests/run.sh"
    return path


def run(name, *args, stdin=None, env=None, cwd=None, timeout=120):
    """Runs a client to its end. The result's stdout holds both streams."""
    return subprocess.run(
        [program(name), *map(str, args)],
        input=stdin,
        env={**os.environ, **(env or {})},
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        timeout=timeout,
    )


def eventually(check, what, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


class Server:
    """A process with its own folder, port and log."""

    env = {}

    def __init__(self, folder, port=None):
        self.folder, self.port = folder, port or free_port()
        self.process = None

    def spawn(self, *command):
        with open(self.folder / "log", "w") as log:
            self.process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.folder,
                env={**os.environ, **self.env},
            )

    @property
    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    def await_log(self, text):
        def appeared():
            running = self.process.poll() is None
            found = text in self.log
            assert found or running, self.log
            return found

        eventually(appeared, f"{text!r} in {self.folder / 'log'}")

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()


@contextlib.contextmanager
def open_folder():
    """A folder that other users than root can enter, unlike those of pytest."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        yield Path(folder)
