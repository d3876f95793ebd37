# shellcheck shell=bash disable=SC2034,SC2154
# The part of demo.sh that shows the proxy as a gate, on loopback.

free_port() {
  local port
  while port=$((10000 + RANDOM % 9000)) && (: <"/dev/tcp/127.0.0.1/$port") 2>/dev/null; do :; done
  echo "$port"
}
bind_port=$(free_port) dns_port=$(free_port) http_port=$(free_port)

"$proxy" keygen updater --out updater.key
"$proxy" keygen proxy-to-bind --out upstream.key
head -c 24 /dev/urandom | base64 >token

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

start_named
"$proxy" run --config tsig-proxy.toml >proxy.log 2>&1 &
pids+=($!)

server=127.0.0.1 client=()
await_start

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
keys add certbot --allow update --names acme.example.test --out certbot.key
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
