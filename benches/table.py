"""The rows of the Markdown table that the scenarios print."""

import math
import random
import statistics
from collections.abc import Callable, Sequence
from functools import partial

from rig import Median


def ratio(work: str, ours: float, theirs: float, whose: str, unit: str = "µs") -> None:
    digits = 2 if ours < 10 else 1 if ours < 100 else 0
    value = ours / theirs
    if isinstance(ours, Median) and isinstance(theirs, Median):
        # The machine's speed drifts, and less so within a round.
        value = statistics.median(a / b for a, b in zip(ours.rounds, theirs.rounds, strict=True))
    cells = work, f"{ours:,.{digits}f} {unit}", f"{whose} {theirs:,.{digits}f}", f"{value:.2f}"
    print(f"| {' | '.join(cells)} |", flush=True)


def interval(statistic: Callable[[Sequence[int]], float], rounds: int) -> tuple[float, float, float]:
    """A statistic of all rounds, and the 95% interval that resampling them gives."""
    numbers, chance = range(rounds), random.Random(0)
    resampled = sorted(statistic(chance.choices(numbers, k=rounds)) for _ in range(1000))
    return statistic(numbers), resampled[25], resampled[974]


def excess(row: list[float], base: list[float], rounds: Sequence[int]) -> float:
    return statistics.median(row[number] - base[number] for number in rounds)


def added(work: str, base: list[float], ours: list[float], theirs: list[float], whose: str) -> None:
    """Compares what two contenders add to `base`."""

    def quotient(rounds: Sequence[int]) -> float:
        divisor = excess(theirs, base, rounds)
        return excess(ours, base, rounds) / divisor if divisor > 0 else math.inf

    first, second = (excess(row, base, range(len(base))) for row in (ours, theirs))
    value = "{:.2f} (95%: {:.2f} to {:.2f})".format(*interval(quotient, len(base)))
    against = f"{whose} {second:,.0f}, on top of {statistics.median(base):,.0f}"
    print(f"| {work} | {first:,.0f} µs | {against} | {value} |", flush=True)


def difference(work: str, ours: list[float], base: list[float], whose: str) -> None:
    value = "{:+,.0f} µs (95%: {:+,.0f} to {:+,.0f})".format(
        *interval(partial(excess, ours, base), len(base))
    )
    against = f"{whose} {statistics.median(base):,.0f}"
    print(f"| {work} | {statistics.median(ours):,.0f} µs | {against} | {value} |", flush=True)


def figure(work: str, value: str, other: str = "") -> None:
    print(f"| {work} | {value} | {other} | |", flush=True)
