#!/usr/bin/env bash
# Installs the peers, then runs the lints and every test. Arguments go to pytest instead, as in
#   tests/run.sh -k transfer
# With --newest first, the tests use BIND 9.20 and Valkey in place of the system's BIND and Redis.
set -euo pipefail
cd "$(dirname "$0")/.."

# shellcheck source=tests/peers.sh
source tests/peers.sh

if [[ ${1-} == --newest ]]; then
  export NEWEST_PEERS=1
  shift
fi

if (($#)); then
  cargo build --locked
  PROXY_BINARY=$target/debug/tsig-proxy exec env -C tests pytest "$@"
fi

install_linters
cargo fmt --check
cargo deny --locked check licenses bans sources
cargo check --locked
cargo clippy --locked --all-targets -- -D warnings
shellcheck .ci/run ./*/*.sh deploy/debian/{*.sh,postinst,prerm,postrm}
if command -v actionlint >/dev/null; then
  actionlint .github/workflows/*.yml
else
  echo "warning: actionlint is not installed, so the workflow is not checked" >&2
fi
ruff check --config tests/ruff.toml tests benches
ruff format --check --config tests/ruff.toml tests benches
MYPYPATH=tests/peers mypy --cache-dir "$target/mypy" --disallow-untyped-defs --follow-imports=skip benches
cargo test --locked -- --include-ignored
