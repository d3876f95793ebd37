#!/usr/bin/env bash
# Compares the proxy with dnsdist 2, BIND 9.20, Knot 3.4 and a bare relay. It needs two cores, and
# root for the scenarios that make network namespaces.
#   benches/run.sh [--rounds N] [--seconds N] [SCENARIO...]
set -euo pipefail
cd "$(dirname "$0")/.."

# shellcheck source=tests/peers.sh
source tests/peers.sh
deploy/install-packages.sh dnsperf=dnsperf
export DNSDIST_2=$target/dnsdist-2
unpack_from_debian_13 "$DNSDIST_2" dnsdist
cargo build --release --locked
# The kernel maps more pages of a file that has just been written, so the program is read from disk anew.
sync "$target/release/tsig-proxy"
dd if="$target/release/tsig-proxy" iflag=nocache count=0 status=none
cc -O2 -Wall -o "$target/floor" benches/floor.c
PROXY_BINARY=$target/release/tsig-proxy FLOOR_BINARY=$target/floor PYTHONPATH=tests/peers \
  exec python benches/bench.py "$@"
