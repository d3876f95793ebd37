#!/usr/bin/env bash
# Installs the peers, then runs the lints and every test. Arguments go to pytest instead, as in
#   tests/run.sh -k transfer
set -euo pipefail
cd "$(dirname "$0")/.."

# shellcheck source=tests/peers.sh
source tests/peers.sh

if (($#)); then
  cargo build --locked
  PROXY_BINARY=$target/debug/tsig-proxy exec env -C tests pytest "$@"
fi

cargo fmt --check
cargo check --locked
cargo clippy --locked --all-targets -- -D warnings
shellcheck .ci/run ./*/*.sh
ruff check --config tests/ruff.toml tests benches
ruff format --check --config tests/ruff.toml tests benches
MYPYPATH=tests/peers mypy --cache-dir "$target/mypy" --disallow-untyped-defs --follow-imports=skip benches
cargo test --locked -- --include-ignored
