"""The rows of the Markdown table that the scenarios print."""

import statistics

from rig import Median


def ratio(work: str, ours: float, theirs: float, whose: str, unit: str = "µs") -> None:
    digits = 2 if ours < 10 else 1 if ours < 100 else 0
    value = ours / theirs
    if isinstance(ours, Median) and isinstance(theirs, Median):
        # The machine's speed drifts, and less so within a round.
        value = statistics.median(a / b for a, b in zip(ours.rounds, theirs.rounds, strict=True))
    cells = work, f"{ours:,.{digits}f} {unit}", f"{whose} {theirs:,.{digits}f}", f"{value:.2f}"
    print(f"| {' | '.join(cells)} |", flush=True)


def figure(work: str, value: str, other: str = "") -> None:
    print(f"| {work} | {value} | {other} | |", flush=True)
