#!/usr/bin/env bash
# The long runs, against a release build on loopback: about 15 minutes. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

# shellcheck source=tests/peers.sh
source tests/peers.sh
deploy/install-packages.sh faketime=faketime
cargo build --release --locked
PROXY_BINARY=$target/release/tsig-proxy exec env -C tests pytest endurance peers/test_fairness.py -n 0 -s --timeout 1200 "$@"
