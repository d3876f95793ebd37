#!/usr/bin/env bash
# Usage: install-packages.sh PROGRAM=PACKAGE...
# Installs the Debian or Ubuntu package of each program that is missing. A PROGRAM with a slash
# is a file to look for.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

missing=()
for pair in "$@"; do
  command -v "${pair%=*}" >/dev/null || compgen -G "${pair%=*}" >/dev/null || missing+=("${pair#*=}")
done
((${#missing[@]})) || exit 0

as_root=()
((EUID == 0)) || as_root=(sudo)
if ! command -v apt-get >/dev/null || ! command -v "${as_root[0]:-true}" >/dev/null; then
  echo "Install these packages, or your system's equivalents, and try again: ${missing[*]}" >&2
  exit 1
fi

echo "Installing ${missing[*]}"
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
  apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null

# Debian starts a server when it is installed, on every address. We only wanted the programs.
[[ -d /run/systemd/system ]] || exit 0
for package in "${missing[@]}"; do
  case $package in
    bind9) "${as_root[@]}" systemctl disable --now named ;;
    pdns-server) "${as_root[@]}" systemctl disable --now pdns ;;
    kea-dhcp4-server | kea-dhcp-ddns-server | isc-dhcp-server) "${as_root[@]}" systemctl disable --now "$package" ;;
    knot | nsd | dnsdist | haproxy | prometheus | redis-server | krb5-kdc | krb5-admin-server) "${as_root[@]}" systemctl disable --now "$package" ;;
  esac
done
