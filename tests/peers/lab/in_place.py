"""Servers that keep their own configuration and port 53, and the proxy that intercepts for them."""

import os
import shutil
from pathlib import Path

from .process import program, run
from .servers import BINARY, DnsServer, Proxy

VERSIONS = ["system", "9.20"]

# Every named.conf of the tests has these among its options, so that BIND keeps to its folder and site.
CONTAINED = "pid-file none; session-keyfile none; dnssec-validation no;"


def bind_program(name, version):
    """The command that runs one of BIND's programs. Those of 9.20 bring their own libraries."""
    if version == "system":
        return [program(name)]
    root = Path(os.environ["BIND_9_20"])
    (path,) = root.glob(f"usr/*bin/{name}")
    (loader,) = root.glob("usr/lib/*-linux-*/ld-linux*")
    return [loader, "--library-path", loader.parent, path]


def write_files(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text.replace("@FOLDER@", str(folder)))


class Named(DnsServer):
    """BIND, with `files` as they are but for @FOLDER@."""

    def __init__(self, folder, files, version="system", port=53, args=()):
        super().__init__(folder, port)
        self.conf, self.args = folder / "named.conf", args
        write_files(folder, files)
        self.command = bind_program("named", version)
        if version == "system":
            # AppArmor keeps the installed named out of temporary folders; it does not know a copy.
            self.command = [shutil.copy(self.command[0], folder)]

    def start(self):
        self.spawn(*self.command, "-g", "-n", "1", "-c", self.conf, *self.args)
        self.await_log(" running\n")

    def changes(self):
        """What updates have added and deleted, by the journal of each zone."""
        lines = [
            f"{journal.name} {line}"
            for journal in self.folder.glob("**/*.jnl")
            for line in run("named-journalprint", journal).stdout.splitlines()
        ]
        return sorted(line for line in lines if "\tSOA\t" not in line and "managed-keys" not in line)


class Interceptor(Proxy):
    """The proxy in place. It gets named.conf if `server` has one, and else `keys`."""

    def __init__(self, folder, server, settings="", keys=(), wrapper=(), **options):
        super().__init__(folder, server, keys=keys, **options)
        self.defaults |= {"listen": None, "upstream.address": None, "keys.files": keys and ["keys"]}
        self.configure(settings)
        named_conf = ["--named-conf", server.conf] if isinstance(server, Named) else []
        self.flags, self.wrapper = ["--config", self.config, *named_conf, "--intercept"], wrapper

    def start(self):
        self.spawn(*self.wrapper, BINARY, "run", *self.flags)
        self.await_log("listening")
        if self.ready:
            self.await_ready()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(30) == 0, self.log

    def requests(self):
        return self.metric("requests_total")
