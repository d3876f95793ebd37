#!/usr/bin/env bash
# Runs a real BIND behind tsig-proxy on loopback, and shows what gets through and what does not.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH=$PATH:/usr/sbin:/sbin

case ${1:-} in
  "") keep=false ;;
  --keep) keep=true ;;
  *) echo "Usage: $0 [--keep]   (--keep leaves both servers running)" >&2 && exit 2 ;;
esac

deploy/install-packages.sh cc=build-essential curl=curl named=bind9 dig=bind9-dnsutils
if [[ -z ${DEMO_BINARY:-} ]]; then
  cargo build --locked
  DEMO_BINARY=${CARGO_TARGET_DIR:-target}/debug/tsig-proxy
fi
proxy=$(realpath "$DEMO_BINARY")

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

free_port() {
  local port
  while port=$((10000 + RANDOM % 9000)) && (: <"/dev/tcp/127.0.0.1/$port") 2>/dev/null; do :; done
  echo "$port"
}
bind_port=$(free_port) dns_port=$(free_port) http_port=$(free_port)

"$proxy" keygen updater >updater.key
"$proxy" keygen proxy-to-bind >upstream.key
head -c 24 /dev/urandom | base64 >token

cat >example.zone <<'EOF'
$TTL 300
@   SOA ns1 hostmaster 1 3600 600 86400 300
@   NS  ns1
ns1 A   127.0.0.1
EOF
cat >named.conf <<EOF
include "$work/upstream.key";
options {
  directory "$work"; pid-file none; session-keyfile none;
  listen-on port $bind_port { 127.0.0.1; }; listen-on-v6 { none; };
  recursion no; dnssec-validation no; notify no;
};
controls { };
zone "example.test" {
  type primary; file "example.zone";
  allow-update { key proxy-to-bind; }; allow-transfer { key proxy-to-bind; };
};
EOF
cat >tsig-proxy.toml <<EOF
listen = ["127.0.0.1:$dns_port"]
state_dir = "state"

[upstream]
address = "127.0.0.1:$bind_port"
key = "proxy-to-bind"

[keys]
files = ["updater.key", "upstream.key"]

[[grant]]
identity = "updater"
allow = ["update", "transfer", "tkey"]
zones = ["example.test"]
names = ["*.apps.example.test"]

[http]
listen = "127.0.0.1:$http_port"
token_file = "token"
EOF

# AppArmor keeps the installed named out of temporary folders; it does not know a copy.
cp "$(command -v named)" .
./named -g -n 1 -c "$work/named.conf" >named.log 2>&1 &
pids+=($!)
"$proxy" run --config tsig-proxy.toml >proxy.log 2>&1 &
pids+=($!)

ask() { dig @127.0.0.1 -p "$dns_port" "$@"; }
http() { curl -fsS --noproxy '*' "${@:2}" "http://127.0.0.1:$http_port$1"; }
started() { http /readyz >/dev/null 2>&1 && [[ $(ask +short example.test NS) == ns1* ]]; }
for _ in {1..150}; do if started; then break; else sleep 0.2; fi; done
started || fail "the servers did not start"

step() { printf '\n== %s\n' "$1"; }
add() {
  printf 'server 127.0.0.1 %s\nupdate add %s.example.test 300 A 192.0.2.10\nsend\n' "$dns_port" "$1" |
    nsupdate "${@:2}"
}
shows() { grep -E "$1" || fail "expected output like '$1'"; }
logged() {
  for _ in {1..50}; do if grep -m 1 "$1" proxy.log; then return; else sleep 0.1; fi; done
  fail "the log lacks '$1'"
}

step "A signed update, with a key that BIND has never seen"
add www.apps -k updater.key || fail "the update was refused"
echo "accepted"

step "A signed query"
ask -k updater.key +noall +answer +additional www.apps.example.test | shows 'IN\s+A|TSIG'

step "A signed zone transfer"
ask -k updater.key example.test AXFR | shows '^www|^ns1|XFR size'

step "An update with a short-lived key, agreed by ECDH"
"$proxy" tkey negotiate --server "127.0.0.1:$dns_port" --key updater.key --out negotiated.key
add db.apps -k negotiated.key || fail "the negotiated key was refused"

step "An unsigned update is refused, and the log says why"
! add evil.apps || fail "an unsigned update was accepted"
logged cause=unsigned

step "So is a signed one outside the key's grant"
! add ns1 -k updater.key || fail "an ungranted update was accepted"
logged cause=name_not_granted

step "A key made through the admin API works at once, until it is revoked"
keys() { "$proxy" keys --config tsig-proxy.toml "$@"; }
keys add certbot --allow update --names acme.example.test >certbot.key
add acme -k certbot.key || fail "the new key was refused"
keys list | shows '^NAME|certbot|updater'
keys delete certbot
! add acme -k certbot.key 2>/dev/null || fail "a revoked key was accepted"
logged cause=removed_key

step "Metrics"
http /metrics | shows '^tsig_proxy_(requests|failures)_total.* [1-9]'

if $keep; then
  trap - EXIT
  cat <<EOF

Both servers are still running, from $work. Try:

  dig @127.0.0.1 -p $dns_port -k $work/updater.key example.test AXFR
  printf 'server 127.0.0.1 $dns_port\nupdate add mine.apps.example.test 60 TXT hello\nsend\n' | nsupdate -k $work/updater.key
  $proxy doctor --config $work/tsig-proxy.toml
  $proxy keys list --config $work/tsig-proxy.toml
  curl http://127.0.0.1:$http_port/metrics
  tail $work/proxy.log

To stop: kill ${pids[*]}; rm -r $work
EOF
fi
