#!/usr/bin/env bash
# Installs the last commit outside the checkout, from its package and from a git URL, and runs the
# demo with each. Arguments go to `cargo install`; --debug is quicker.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

cargo package --locked --no-verify --target-dir "$work"
cd "$work"
tar -xf package/tsig-proxy-*.crate
cargo install --locked --target-dir "$target/install" --root from-package --path tsig-proxy-* "$@"
cargo install --locked --target-dir "$target/install" --root from-git --git "file://$checkout" tsig-proxy "$@"
for root in from-package from-git; do
  DEMO_BINARY=$work/$root/bin/tsig-proxy "$checkout/deploy/demo.sh" >/dev/null
  echo "The demo passed with the program $root."
done
