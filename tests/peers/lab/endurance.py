"""What the long runs send, and what they read off the proxy."""

import itertools
import os
import random
import re
import socket
import time
from pathlib import Path

from . import tkey, wire
from .clients import addition, ask, query
from .keys import CLIENT
from .servers import ZONE
from .tkey import Ecdh

PING = tkey.Query(tkey.PING).to_wire()


def every(seconds, action):
    return lambda: (action(), time.sleep(seconds))


def megabytes(server, field="VmRSS"):
    return (
        int(re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{server.process.pid}/status").read_text())[1]) / 1000
    )


def descriptors(server):
    return len(os.listdir(f"/proc/{server.process.pid}/fd"))


def series(server):
    return [line for line in server.http("/metrics")[1].splitlines() if not line.startswith("#")]


def served(proxy):
    for tcp in (False, True):
        assert ask(proxy, query(), CLIENT, tcp).answer


def flood(proxy, packets, source="127.0.0.1"):
    """Waits for a ping after every 200, so that the kernel drops none."""
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind((source, 0))
        sock.connect(("127.0.0.1", proxy.port))
        while batch := list(itertools.islice(packets, 200)):
            for packet in batch:
                sock.send(packet)
            wire.udp(proxy, PING)


def damaged(count):
    dice, plain = (
        random.Random(1),
        [query(use_edns=0).to_wire(), addition(f"a.{ZONE}.").to_wire(), Ecdh().query.to_wire()],
    )
    seeds = plain + [wire.Chain(CLIENT).sign(message) for message in plain]
    for _ in range(count):
        packet = bytearray(dice.choice(seeds))
        for _ in range(dice.randint(1, 4)):
            packet[dice.randrange(len(packet))] = dice.randrange(256)
        yield packet[: dice.randrange(len(packet))] if dice.random() < 0.2 else packet
