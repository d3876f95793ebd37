# shellcheck shell=bash
# Sourced from the top of the repository: installs the peers, and puts their Python on PATH.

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
