#!/usr/bin/env bash
# Runs a real BIND behind tsig-proxy, and shows what gets through and what does not.
# The part for each way of standing in front of it sets `server`, `client` and the ports.
# shellcheck disable=SC2034,SC2154,SC2317
set -euo pipefail
cd "$(dirname "$0")/.."
PATH=$PATH:/usr/sbin:/sbin

way=gate keep=false
case ${1:-} in
  "") ;;
  --keep) keep=true ;;
  --in-place) way=in-place ;;
  *)
    echo "Usage: $0 [--keep | --in-place]" >&2
    echo "  --keep      leave both servers running" >&2
    echo "  --in-place  intercept a BIND on port 53, in network namespaces of its own, as root" >&2
    exit 2
    ;;
esac

deploy/install-packages.sh cc=build-essential curl=curl named=bind9 dig=bind9-dnsutils ip=iproute2
if [[ -z ${DEMO_BINARY:-} ]]; then
  cargo build --locked
  DEMO_BINARY=${CARGO_TARGET_DIR:-target}/debug/tsig-proxy
fi
proxy=$(realpath "$DEMO_BINARY") part=$PWD/deploy/demo-$way.sh

if [[ $way == in-place && -z ${DEMO_IS_IN_NAMESPACE:-} ]]; then
  as_root=()
  ((EUID == 0)) || as_root=(sudo)
  exec "${as_root[@]}" env DEMO_IS_IN_NAMESPACE=1 DEMO_BINARY="$proxy" unshare --net deploy/demo.sh --in-place
fi

work=$(mktemp -d)
pids=()
clean_up() {
  kill "${pids[@]}" 2>/dev/null || true
  wait
  rm -rf "$work"
}
trap clean_up EXIT
cd "$work"

fail() {
  echo "The demo failed: $1" >&2
  tail -n 20 ./*.log >&2
  exit 1
}

cat >example.zone <<'EOF'
$TTL 300
@   SOA ns1 hostmaster 1 3600 600 86400 300
@   NS  ns1
ns1 A   127.0.0.1
EOF

start_named() {
  # AppArmor keeps the installed named out of temporary folders; it does not know a copy.
  cp "$(command -v named)" .
  ./named -g -n 1 -c "$work/named.conf" >named.log 2>&1 &
  pids+=($!)
}

ask() { "${client[@]}" dig "@$server" -p "$dns_port" "$@"; }
add() {
  printf 'server %s %s\nupdate add %s.example.test 300 A 192.0.2.10\nsend\n' "$server" "$dns_port" "$1" |
    "${client[@]}" nsupdate "${@:2}"
}
http() { curl -fsS --noproxy '*' "${@:2}" "http://127.0.0.1:$http_port$1"; }
await() {
  for _ in {1..150}; do if "$@" >/dev/null 2>&1; then return; else sleep 0.2; fi; done
  fail "the servers did not start"
}
has_zone() { [[ $(ask +short example.test NS) == ns1* ]]; }
await_start() { await http /readyz && await has_zone; }

step() { printf '\n== %s\n' "$1"; }
shows() { grep -E "$1" || fail "expected output like '$1'"; }
logged() {
  for _ in {1..50}; do if grep -m 1 "$1" proxy.log; then return; else sleep 0.1; fi; done
  fail "the log lacks '$1'"
}

# shellcheck source=/dev/null
source "$part"
