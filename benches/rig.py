"""The contenders, the load, and what is read off them."""

import contextlib
import os
import re
import statistics
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dns.exception
from lab import wire
from lab.clients import ask, query
from lab.in_place import Named, simple
from lab.keys import CLIENT, Key
from lab.netns import CLIENT_HOST, SERVER, Site, nft
from lab.process import Server, program
from lab.servers import ZONE, Bind, Dnsdist, Knot, Proxy
from lab.tls import TlsPort
from lab.versions import debian_13_program

FORWARDER_CORE, SERVER_CORE = sorted(os.sched_getaffinity(0))[:2]
MIXED = [f"{'h' * (n % 8 + 1)}{n:04}" for n in range(2000)]
UPSTREAM = Key("proxy-to-bind", "hmac-sha256")
EQUAL = [name for name in MIXED if len(name) == 8]
# The latencies of names under this label are not counted.
SLOW = "slow"
RECORDS = "".join(f"{name} A 192.0.2.1\n" for name in MIXED)

# Each peer is set up for speed on one core, in the ways that its own manual offers.
BIND_TUNING = "minimal-responses yes;"
KNOT_TUNING = "udp-workers: 1\n  tcp-workers: 1\n  background-workers: 1"
DNSDIST_TUNING = """
setUDPMultipleMessagesVectorSize(64)
setUDPSocketBufferSizes(4194304, 4194304)
setRingBuffersOptions({recordQueries=false, recordResponses=false})
setMaxTCPClientThreads(1)
setACL({"0.0.0.0/0"})
"""


class Floor(Server):
    def __init__(self, folder: Path, upstream: Server) -> None:
        super().__init__(folder)
        self.upstream = upstream

    def start(self) -> None:
        self.spawn(os.environ["FLOOR_BINARY"], self.port, self.upstream.port)
        self.await_log("listening")


@contextlib.contextmanager
def on(*cores: int) -> Iterator[None]:
    """Processes that start in the block keep to these cores."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def cpu(*servers: Server) -> float:
    """Seconds, in user space and in the kernel."""
    # The kernel's name for another process's CPU clock.
    return sum(time.clock_gettime(~server.process.pid << 3 | 2) for server in servers)


def idle_seconds() -> float:
    """The time in which the machine's cores have not worked, which includes what its host has taken."""
    _, _, _, _, idle, waiting, _, _, stolen, *_ = Path("/proc/stat").read_text().split()
    return (int(idle) + int(waiting) + int(stolen)) / os.sysconf("SC_CLK_TCK")


def host_cpu() -> float:
    """Seconds that all processes and the kernel have worked."""
    return time.monotonic() * (os.cpu_count() or 1) - idle_seconds()


def peak_megabytes(server: Server) -> float:
    return int(find(r"VmHWM:\s+(\d+)", Path(f"/proc/{server.process.pid}/status").read_text())) * 1024 / 1e6


def find(pattern: str, text: str) -> str:
    match = re.search(pattern, text)
    assert match, text
    return match[1]


@dataclass
class Load:
    """One run of dnsperf."""

    target: Server
    key: Key | None = None
    names: Sequence[str] = field(default_factory=lambda: MIXED)
    options: str = "-q 200 -c 4"
    core: int = SERVER_CORE
    billed: Sequence[Server] = ()
    line: str = "{name}.{zone} A\n"
    # With a site, the load comes from its client host.
    site: Site | None = None
    # With this, the load goes to the target's port for TLS.
    tls: TlsPort | None = None
    # With this, a round has this length and not that of --seconds.
    seconds: float | None = None


class Median(float):
    """The median of some rounds, which are kept so that two contenders can be compared round by round."""

    def __new__(cls, rounds: Sequence[float]) -> "Median":
        return super().__new__(cls, statistics.median(rounds))

    def __init__(self, rounds: Sequence[float]) -> None:
        self.rounds = rounds


@dataclass
class Result:
    micros: float
    rate: float
    median_micros: float
    p99_micros: float
    # What the whole machine has spent, with the client and the kernel.
    host_micros: float


class Rig(contextlib.ExitStack):
    def __init__(self, rounds: int, seconds: int) -> None:
        super().__init__()
        self.rounds, self.seconds = rounds, seconds
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.tally: Counter[str] = Counter()

    def start(self, kind: type, *args: Any, cores: Sequence[int] = (FORWARDER_CORE,), **options: Any) -> Any:
        server = kind(Path(tempfile.mkdtemp(dir=self.folder)), *args, **options)
        self.callback(server.kill)
        with on(*cores):
            server.start()
        return server

    def bind(self, records: str = "") -> Bind:
        keys, acl = [CLIENT, UPSTREAM], f"key {CLIENT.name}; key {UPSTREAM.name}"
        return self.start(
            Bind, keys, acl, records + RECORDS, BIND_TUNING, version="9.20", cores=[SERVER_CORE]
        )

    def knot(self, key: Key) -> Knot:
        command = debian_13_program("KNOT_3_4", "knotd")
        return self.start(Knot, key, RECORDS, KNOT_TUNING, command=command, cores=[SERVER_CORE])

    def site(self, clients: int) -> tuple[Site, Named]:
        """A BIND on port 53 of its own host. Its datagrams come from `clients` addresses in turn."""
        site, first = self.enter_context(contextlib.closing(Site())), 10 << 24 | 128 << 16
        with site.clients():
            nft(f"""table ip many {{
                chain out {{ type filter hook postrouting priority 0;
                    meta l4proto udp ip saddr set numgen inc mod {clients} offset {first}; }}
                chain in {{ type filter hook prerouting priority 0;
                    ip daddr 10.128.0.0/9 ip daddr set {CLIENT_HOST}; }}
            }}""")
        files = simple(BIND_TUNING, keys=[CLIENT, UPSTREAM], records=RECORDS)
        with site.server():
            return site, self.start(Named, files, "9.20", cores=[SERVER_CORE])

    def proxy(
        self, bind: Server, settings: str = "", keys: int = 10, resign: bool = True, **options: Any
    ) -> Proxy:
        others = [Key(f"key{n}.{ZONE}", secret=n.to_bytes(16)) for n in range(keys - 1)]
        upstream = f'upstream.key = "{UPSTREAM.name}"\n' * resign
        return self.start(Proxy, bind, upstream + settings, [CLIENT, UPSTREAM, *others], **options)

    def dnsdist(self, target: Any, rules: str = "", sends_header: bool = False, **options: Any) -> Dnsdist:
        header = ", useProxyProtocol=true" * sends_header
        # BIND 9.20 reads 23 queries at a time. With more on one connection, dnsdist stalls now and then.
        backend = f'newServer({{address="127.0.0.1:{target.port}", maxInFlight=23{header}}}):setUp()'
        rules, command = f"{DNSDIST_TUNING}{backend}\n{rules}", debian_13_program("DNSDIST_2", "dnsdist")
        return self.start(Dnsdist, rules, local="{maxInFlight=1000}", command=command, **options)

    def run(self, load: Load) -> Result:
        data, report = self.folder / "data", self.folder / "report"
        data.write_text("".join(load.line.format(name=name, zone=ZONE) for name in load.names))
        host, client = (SERVER, load.site.clients) if load.site else ("127.0.0.1", contextlib.nullcontext)
        seconds = load.seconds or self.seconds
        command = f"-s {host} -p {(load.tls or load.target).port} -d {data} -l {seconds} -t 1".split()
        command += f"-O suppress=unexpected {load.options}".split()
        billed = load.billed or [load.target]
        before, host_before = cpu(*billed), host_cpu()
        with client(), on(load.core), report.open("w") as out:
            dnsperf = subprocess.Popen(
                [program("dnsperf"), *command, *(["-y", load.key.line] if load.key else [])], stdout=out
            )
        # dnsperf checks no signature. dnspython does, in the midst of the load.
        for name in MIXED[:5] if load.key and "-v" not in load.options else []:
            time.sleep(seconds / 8)
            with client():
                self.sample(load, host, name)
        try:
            assert dnsperf.wait(seconds + 5) == 0
        except subprocess.TimeoutExpired:
            # Now and then dnsperf 2.10 outstays both its own time limits.
            dnsperf.kill()
            dnsperf.wait()
            self.tally["runs repeated"] += 1
            assert self.tally["runs repeated"] < 3
            return self.run(load)
        spent, host_spent, text = cpu(*billed) - before, host_cpu() - host_before, report.read_text()
        sent, correct = int(find(r"sent:\s+(\d+)", text)), int(find(r"codes:.*NOERROR (\d+)", text))
        name = type(load.target).__name__
        self.tally.update({f"{name} requests": sent, f"{name} lost or wrong": sent - correct})
        counted = re.findall(rf"(?m)^> NOERROR (?!\S*\.{SLOW}\.).* ([\d.]+)$", text)
        latencies = sorted(map(float, counted)) or [0.0]
        median, p99 = (latencies[len(latencies) * percent // 100] * 1e6 for percent in (50, 99))
        return Result(spent / correct * 1e6, correct / seconds, median, p99, host_spent / correct * 1e6)

    def sample(self, load: Load, host: str, name: str) -> None:
        request, tcp = query(f"{name}.{ZONE}", "A"), "tcp" in load.options
        if load.tls:
            chain = wire.Chain(load.key)
            assert wire.records(chain.verify(load.tls.ask(chain.sign(request.to_wire()))))
        else:
            try:
                is_answered = bool(ask(load.target, request, load.key, tcp, host).answer)
            except dns.exception.Timeout:
                is_answered = False
            # The load can fill BIND's socket buffer, and the kernel then drops a datagram.
            if not is_answered and not tcp:
                self.tally["samples lost"] += 1
                assert self.tally["samples lost"] < 3
                return
            assert is_answered
        self.tally["signatures sampled, all valid"] += 1

    def medians(self, measure: Callable[[Any], float], *contenders: Any, repeats: int = 1) -> list[Median]:
        """The contenders take turns, so that a noisy minute falls on all of them."""
        rounds = [[measure(contender) for contender in contenders] for _ in range(repeats * self.rounds)]
        return [Median(column) for column in zip(*rounds, strict=True)]

    def turns(self, *loads: Load, repeats: int = 1) -> list[list[Result]]:
        """The results of each load. Each round begins with the next one, so that none is always first."""
        results: list[list[Result]] = [[] for _ in loads]
        for first in range(repeats * self.rounds):
            for place in range(first, first + len(loads)):
                results[place % len(loads)].append(self.run(loads[place % len(loads)]))
        return results

    def micros(self, *loads: Load, repeats: int = 1) -> list[Median]:
        return self.medians(lambda load: self.run(load).micros, *loads, repeats=repeats)
