#!/usr/bin/env bash
# The long runs, against a release build on loopback and in network namespaces: about 155 minutes,
# of which the two soaks take 120. It needs root. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

# shellcheck source=tests/peers.sh
source tests/peers.sh
deploy/install-packages.sh faketime=faketime
cargo build --release --locked

# The releases are built from the repository's history, oldest first, to serve beside this version.
if [[ -z ${RELEASED_BINARIES:-} ]]; then
  for released in 1d0c5f6d96a9c59596cb59e3e7762cde85106973 adbdd0be4409b395c9d9a7271dc6bfd1c47d4445; do
    binary=$target/$released/target/debug/tsig-proxy
    if [[ ! -x $binary ]]; then
      mkdir -p "$target/$released"
      git archive "$released" | tar -x -C "$target/$released"
      env -C "$target/$released" cargo build --locked --target-dir target
    fi
    export RELEASED_BINARIES=${RELEASED_BINARIES:+$RELEASED_BINARIES:}$binary
  done
fi

PROXY_BINARY=$target/release/tsig-proxy exec env -C tests pytest endurance peers/test_fairness.py -n 0 -s --timeout 1200 "$@"
