#!/usr/bin/env bash
# Runs the peer tests that reach `unsafe` code against a build with AddressSanitizer. Only they reach
# the calls into the Kerberos library. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

# shellcheck source=tests/peers.sh
source tests/peers.sh
host=$(rustc --print host-tuple)
# Stable Rust ships AddressSanitizer, but takes its flag only with this variable.
RUSTC_BOOTSTRAP=1 RUSTFLAGS=-Zsanitizer=address cargo build --locked --target "$host" --target-dir "$target/asan"
PROXY_BINARY=$target/asan/$host/debug/tsig-proxy exec env -C tests pytest \
  peers/test_{gss,forwarding,client_address,known_attacks}.py "$@"
