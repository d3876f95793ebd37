"""Steady traffic in the background of a test."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor


@contextlib.contextmanager
def meanwhile(*actions):
    """Repeats each action in a thread until the block ends, and raises what any of them raised."""
    stop, counts = threading.Event(), [0] * len(actions)

    def repeat(index):
        while not (stop.is_set() and counts[index]):
            actions[index]()
            counts[index] += 1

    with ThreadPoolExecutor(len(actions)) as pool:
        threads = [pool.submit(repeat, index) for index in range(len(actions))]
        try:
            yield counts
        finally:
            stop.set()
        for thread in threads:
            thread.result()
