#!/usr/bin/env bash
# Installs the peers, then runs the lints and every test. Arguments go to pytest instead, as in
#   tests/run.sh -k transfer
set -euo pipefail
cd "$(dirname "$0")/.."

deploy/install-packages.sh cc=build-essential curl=curl openssl=openssl shellcheck=shellcheck \
  named=bind9 dnssec-keygen=bind9-utils dig=bind9-dnsutils knotd=knot kdig=knot-dnsutils \
  dnsmasq=dnsmasq-base dnsdist=dnsdist redis-server=redis-server promtool=prometheus \
  krb5kdc=krb5-kdc kadmin.local=krb5-admin-server kinit=krb5-user krb5-config=libkrb5-dev \
  ip=iproute2 busybox=busybox kubectl=kubernetes-client systemd-analyze=systemd \
  '/usr/lib/*/libnss_wrapper.so=libnss-wrapper' '/usr/include/python3*/Python.h=python3-dev' \
  '/usr/lib/python3*/ensurepip=python3-venv'

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
venv=$target/venv
if ! cmp -s tests/requirements.txt "$venv/requirements.txt"; then
  python3 -m venv --clear "$venv" 2>/dev/null || /usr/bin/python3 -m venv --clear "$venv"
  "$venv/bin/pip" install --quiet --requirement tests/requirements.txt
  cp tests/requirements.txt "$venv"
fi
PATH=$venv/bin:$PATH

if (($#)); then
  cargo build --locked
  PROXY_BINARY=$target/debug/tsig-proxy exec env -C tests pytest "$@"
fi

cargo fmt --check
cargo check --locked
cargo clippy --locked --all-targets -- -D warnings
shellcheck .ci/run deploy/*.sh tests/*.sh
ruff check tests
ruff format --check tests
cargo test --locked -- --include-ignored
