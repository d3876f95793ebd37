"""The rows of the Markdown table that the scenarios print."""


def ratio(work: str, ours: float, theirs: float, whose: str, unit: str = "µs") -> None:
    digits = 2 if ours < 10 else 1 if ours < 100 else 0
    cells = work, f"{ours:,.{digits}f} {unit}", f"{whose} {theirs:,.{digits}f}", f"{ours / theirs:.2f}"
    print(f"| {' | '.join(cells)} |", flush=True)


def figure(work: str, value: str, other: str = "") -> None:
    print(f"| {work} | {value} | {other} | |", flush=True)
