"""Servers that keep their own configuration and port 53, and the proxy that intercepts for them."""

import os
import signal

from . import tkey, wire
from .clients import dig
from .keys import CLIENT
from .netns import PARTNER, SERVER, SERVER6, STRANGER, STRANGER6
from .process import Server, program, run
from .servers import APEX, ZONE, DnsServer, Proxy
from .versions import DEFAULT_BIND, named_program

# Every named.conf of the tests has these among its options, so that BIND keeps to its folder and site.
CONTAINED = "pid-file none; session-keyfile none; dnssec-validation no;"


def write_files(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text.replace("@FOLDER@", str(folder)))


class Named(DnsServer):
    """BIND, with `files` as they are but for @FOLDER@."""

    def __init__(self, folder, files, version=DEFAULT_BIND, port=53, args=()):
        super().__init__(folder, port)
        self.conf, self.args = folder / "named.conf", args
        write_files(folder, files)
        self.command = named_program(folder, version)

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


class Port53:
    """Stands for a server whose files the proxy does not get."""

    port = 53


class Interceptor(Proxy):
    """The proxy in place. It gets named.conf if `server` has one, and else `keys`."""

    def __init__(self, folder, server, settings="", keys=(), wrapper=(), **options):
        super().__init__(folder, server, keys=keys, **options)
        self.defaults |= {"listen": None, "upstream.address": None, "keys.files": keys and ["keys"]}
        self.configure(settings)
        named_conf = ["--named-conf", server.conf] if hasattr(server, "conf") else []
        self.flags, self.wrapper = ["--config", self.config, *named_conf, "--intercept"], wrapper

    def start(self):
        self.spawn(*self.wrapper, self.binary, "run", *self.flags)
        self.await_log("listening")
        if self.ready:
            self.await_ready()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(30) == 0, self.log

    def requests(self):
        return self.metric("requests_total")

    def direct_queries(self):
        return self.metric("intercept_direct_total")

    def check(self, name):
        """One of the status page's checks."""
        return next(check for check in self.api("GET", "/status")["checks"] if check["name"] == name)


def simple(options="", zone="", keys=(CLIENT,), records="", statements=""):
    """The files of a primary that gives `keys` updates and transfers, and trusts localhost too."""
    acl = "localhost; " + "".join(f"key {key.name}; " for key in keys)
    zone = zone or f"allow-update {{ {acl} }}; allow-transfer {{ {acl} }};"
    notify = "" if "notify " in options else "notify no;"
    return {
        "named.conf": f"""
            options {{ directory "@FOLDER@"; {CONTAINED} recursion no; {notify} {options} }};
            controls {{ }};
            {"".join(key.statement for key in keys)} {statements}
            zone "{ZONE}" {{ type primary; file "zone.db"; {zone} }};""",
        "zone.db": APEX + records,
    }


def sender(site, **path):
    """A `send` function for TKEY exchanges, from one of the site's clients."""
    return lambda _, message: site.ask(message, **path)


def who_answers(site, key=CLIENT, timeout=10, **path):
    """Says "proxy", "server" or None, going by a TKEY ping, which only the proxy knows."""
    chain = wire.Chain(key)
    reply = site.ask(chain.sign(tkey.Query(tkey.PING).to_wire()), timeout=timeout, **path)
    if reply:
        return "proxy" if tkey.Reply(wire.split(reply)[0]).error == 0 else "server"


def soa_is_served(site, key=None, **path):
    chain, query = wire.Chain(key), wire.message([wire.question(ZONE)])
    reply = site.ask(chain.sign(query) if key else query, **path)
    return bool(reply) and any(
        record.rdtype == 6 for record in wire.records(chain.verify(reply) if key else reply)
    )


class Nsd(DnsServer):
    """Primary for example.test on port 53 or on loopback, which demands `key` for transfers."""

    def __init__(self, folder, key, loopback=False):
        super().__init__(folder, None if loopback else 53)
        (folder / "zone").write_text(APEX)
        (folder / "nsd.conf").write_text(f"""
server:
  {f"ip-address: 127.0.0.1@{self.port}" if loopback else ""}
  username: ""
  zonesdir: {folder}
  database: ""
  pidfile: ""
  xfrdfile: ""
  zonelistfile: {folder}/zones
  xfrdir: {folder}
remote-control:
  control-enable: no
key:
  name: {key.name}
  algorithm: {key.algorithm}
  secret: {key.base64}
zone:
  name: {ZONE}
  zonefile: zone
  provide-xfr: {"127.0.0.1" if loopback else PARTNER} {key.name}
""")

    def start(self):
        self.spawn(program("setsid"), program("nsd"), "-d", "-c", "nsd.conf")
        self.await_log("nsd started")

    def kill(self):
        """NSD forks, so its whole group has to end."""
        os.killpg(self.process.pid, signal.SIGKILL)
        super().kill()


class PowerDns(DnsServer):
    """Primary for example.test on port 53 or on loopback, which lets `key` transfer."""

    def __init__(self, folder, key, loopback=False):
        super().__init__(folder, None if loopback else 53)
        (folder / "zone").write_text(APEX)
        (folder / "zones.conf").write_text(f'zone "{ZONE}" {{ type master; file "{folder}/zone"; }};')
        (folder / "pdns.conf").write_text(
            f"launch=bind\nbind-config={folder}/zones.conf\nbind-dnssec-db={folder}/keys.db\n"
            f"socket-dir={folder}\nsecurity-poll-suffix=\nguardian=no\ndisable-syslog=yes\n"
            + (f"local-address=127.0.0.1:{self.port}\n" if loopback else "")
        )
        for command in (
            ["create-bind-db", folder / "keys.db"],
            ["import-tsig-key", key.name, key.algorithm, key.base64],
            ["activate-tsig-key", ZONE, key.name, "primary"],
        ):
            config = [] if command[0] == "create-bind-db" else [f"--config-dir={folder}"]
            result = run("pdnsutil", *config, *command)
            assert result.returncode == 0, result.stdout

    def start(self):
        self.spawn(program("pdns_server"), f"--config-dir={self.folder}")
        self.await_log("ready to distribute questions")


PATHS = [
    {"source": source, "to": to, "tcp": tcp}
    for source, to in [(STRANGER, SERVER), (STRANGER6, SERVER6)]
    for tcp in (False, True)
]
QUERY = wire.message([wire.question(ZONE)])
MANY_RECORDS = "".join(f'r{number} TXT "{"x" * 200}"\n' for number in range(2000))
FIREWALL = """table inet firewall {
    chain input {
        type filter hook input priority 0; policy drop;
        ct state invalid drop
        ct state established,related accept
        iif lo accept
        icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept
        ip saddr %s drop
        meta l4proto { tcp, udp } th dport 53 accept
    }
    chain output {
        type filter hook output priority 0; policy drop;
        ct state established,related accept
        oif lo accept
        icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept
    }
}""".replace("%s", PARTNER)
MASQUERADE = "table inet nat { chain out { type nat hook postrouting priority 100; masquerade; }; }"


def answered_by(site, **options):
    return {who_answers(site, **path, **options) for path in PATHS}


def is_served(site):
    return all(soa_is_served(site, key, **path) for path in PATHS for key in (None, CLIENT))


def transfers(site, to=SERVER):
    with site.clients():
        return "XFR size: 2004 records" in dig(Server(None, 53), ZONE, "AXFR", key=CLIENT, host=to)
