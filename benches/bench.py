"""Each scenario prints its rows of one Markdown table. benches/run.sh starts this."""

import argparse
from collections import Counter

from changes import negotiations, updates
from latency import idle, latency, slow
from queries import balanced, direct, intercept, knot, strip, tcp, tls, udp, veth, workers
from rig import Rig
from sizes import globs, growth, keys, transfer, usage, zones

SCENARIOS = [
    *(udp, veth, direct, intercept, strip, knot, tcp, tls, balanced, latency, slow, idle, workers),
    *(transfer, keys, usage, globs, growth, zones, updates, negotiations),
]


def main() -> None:
    scenarios = {run.__name__: run for run in SCENARIOS}
    parser = argparse.ArgumentParser(prog="benches/run.sh")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3)
    parser.add_argument("scenario", nargs="*", help=", ".join(scenarios))
    args = parser.parse_args()
    if unknown := set(args.scenario) - set(scenarios):
        parser.error(f"unknown scenario: {', '.join(unknown)}")

    print("| work | tsig-proxy | against | ratio |\n|---|---|---|---|")
    tally: Counter[str] = Counter()
    for name in args.scenario or scenarios:
        with Rig(args.rounds, args.seconds) as rig:
            scenarios[name](rig)
            tally.update(rig.tally)
    print("\n" + "\n".join(f"{what}: {count:,}" for what, count in sorted(tally.items())))


if __name__ == "__main__":
    main()
