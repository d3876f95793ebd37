"""The rows of the Markdown table that the scenarios print."""

import math
import random
import statistics
from collections.abc import Sequence

from rig import Median


def ratio(work: str, ours: float, theirs: float, whose: str, unit: str = "µs") -> None:
    digits = 2 if ours < 10 else 1 if ours < 100 else 0
    value = ours / theirs
    if isinstance(ours, Median) and isinstance(theirs, Median):
        # The machine's speed drifts, and less so within a round.
        value = statistics.median(a / b for a, b in zip(ours.rounds, theirs.rounds, strict=True))
    cells = work, f"{ours:,.{digits}f} {unit}", f"{whose} {theirs:,.{digits}f}", f"{value:.2f}"
    print(f"| {' | '.join(cells)} |", flush=True)


def added(work: str, base: list[float], ours: list[float], theirs: list[float], whose: str) -> None:
    """Compares what two contenders add to the median of `base`. Resampled rounds give a 95% interval."""

    def over_base(rounds: Sequence[int]) -> tuple[float, float]:
        least, first, second = (statistics.median(row[n] for n in rounds) for row in (base, ours, theirs))
        return first - least, second - least

    def quotient(first: float, second: float) -> float:
        return first / second if second > 0 else math.inf

    rounds, chance = range(len(base)), random.Random(0)
    resampled = sorted(quotient(*over_base(chance.choices(rounds, k=len(rounds)))) for _ in range(1000))
    first, second = over_base(rounds)
    value = f"{quotient(first, second):.2f} (95%: {resampled[25]:.2f} to {resampled[974]:.2f})"
    against = f"{whose} {second:,.0f}, on top of {statistics.median(base):,.0f}"
    print(f"| {work} | {first:,.0f} µs | {against} | {value} |", flush=True)


def figure(work: str, value: str, other: str = "") -> None:
    print(f"| {work} | {value} | {other} | |", flush=True)
