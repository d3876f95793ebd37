#!/usr/bin/env bash
# Runs the lints and every test, and installs what they need. Arguments go to pytest instead, as in
#   tests/run.sh -k transfer
# With --newest first, the tests use BIND 9.20 and Valkey in place of the system's BIND and Redis.
set -euo pipefail
cd "$(dirname "$0")/.."

if [[ ${1-} == --newest ]]; then
  export NEWEST_PEERS=1
  shift
fi

# What needs only Rust and a C compiler comes first, so that its failures do not wait for the peers.
if (($# == 0)); then
  cargo fmt --check
  deploy/install-packages.sh cc=build-essential
  cargo check --locked
  cargo clippy --locked --all-targets -- -D warnings
  RUSTDOCFLAGS="-D warnings" cargo doc --locked --no-deps --document-private-items
  cargo test --locked --lib
fi

# shellcheck source=tests/peers.sh
source tests/peers.sh

if (($#)); then
  cargo build --locked
  PROXY_BINARY=$target/debug/tsig-proxy exec env -C tests pytest "$@"
fi

install_linters
cargo deny --locked check licenses bans sources
shellcheck .ci/run ./*/*.sh deploy/debian/{*.sh,postinst,prerm,postrm}
if command -v actionlint >/dev/null; then
  actionlint .github/workflows/*.yml
else
  echo "warning: actionlint is not installed, so the workflow is not checked" >&2
fi
ruff check --config tests/ruff.toml tests benches
ruff format --check --config tests/ruff.toml tests benches
MYPYPATH=tests/peers mypy --cache-dir "$target/mypy" --disallow-untyped-defs --follow-imports=skip benches
cargo test --locked --doc
cargo test --locked --bins --test '*' -- --include-ignored
