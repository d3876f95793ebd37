#!/usr/bin/env bash
# Compares the proxy with dnsdist, BIND and a bare relay, on loopback. It needs two cores,
# and root for the scenario `intercept`, which makes network namespaces.
#   benches/run.sh [--rounds N] [--seconds N] [SCENARIO...]
set -euo pipefail
cd "$(dirname "$0")/.."

# shellcheck source=tests/peers.sh
source tests/peers.sh
deploy/install-packages.sh dnsperf=dnsperf
cargo build --release --locked
cc -O2 -Wall -o "$target/floor" benches/floor.c
PROXY_BINARY=$target/release/tsig-proxy FLOOR_BINARY=$target/floor PYTHONPATH=tests/peers \
  exec python benches/bench.py "$@"
