#!/usr/bin/env bash
# Usage: fuzz/run.sh [SECONDS [TARGET...]]
# Fuzzes each target under AddressSanitizer, for 10 minutes unless told otherwise.
# src/testing/fuzz has the checks and the seeds.
set -euo pipefail
cd "$(dirname "$0")/.."
seconds=${1:-600} targets=("${@:2}")

command -v cargo-fuzz >/dev/null || cargo install --locked --debug cargo-fuzz
((${#targets[@]})) || mapfile -t targets < <(cargo fuzz list)
# The same versions as the program has.
[[ fuzz/Cargo.lock -nt Cargo.lock ]] || cp Cargo.lock fuzz/
for target in "${targets[@]}"; do
  export SEEDS=$PWD/fuzz/corpus/$target
  mkdir -p "$SEEDS"
  # Stable Rust ships AddressSanitizer, but takes its flag only with this variable.
  RUSTC_BOOTSTRAP=1 cargo fuzz run --sanitizer address --debug-assertions --codegen-units 16 "$target" -- \
    -max_total_time="$seconds" -timeout=10 -max_len=70000 -verbosity=0 -print_funcs=0 -print_final_stats=1
done
