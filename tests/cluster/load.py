"""Steady queries, with a count of what became of them."""

import contextlib
import socket
import threading
import time
from collections import Counter

import dns.exception
import dns.query
import dns.rcode
from lab.clients import query


@contextlib.contextmanager
def steady_queries(endpoint, timeout):
    """Asks over TCP, from new UDP ports and from one UDP port, and never asks twice.

    The result counts rcodes and errors. Its `gap` is the longest time without an answer.
    """
    outcomes, stop, times = Counter(), threading.Event(), []
    with socket.socket(type=socket.SOCK_DGRAM) as kept:
        kept.setblocking(False)
        senders = {
            "TCP": lambda: dns.query.tcp(query(), endpoint.host, timeout, endpoint.port),
            "new UDP port": lambda: dns.query.udp(query(), endpoint.host, timeout, endpoint.port),
            "kept UDP port": lambda: dns.query.udp(
                query(), endpoint.host, timeout, endpoint.port, sock=kept, ignore_errors=True
            ),
        }

        def repeat(path, send):
            while not stop.wait(0.1):
                try:
                    outcomes.update([dns.rcode.to_text(send().rcode())])
                    times.append(time.monotonic())
                except (OSError, EOFError, dns.exception.Timeout) as error:
                    outcomes.update([f"{type(error).__name__} ({path})"])

        threads = [threading.Thread(target=repeat, args=sender) for sender in senders.items()]
        for thread in threads:
            thread.start()
        try:
            yield outcomes
        finally:
            stop.set()
            for thread in threads:
                thread.join()
    times = [*sorted(times), time.monotonic()]
    outcomes.gap = max(later - earlier for earlier, later in zip(times, times[1:], strict=False))
    print(f"\n{dict(outcomes)}; the longest gap was {outcomes.gap:.1f} s")
