# shellcheck shell=bash disable=SC2034,SC2154
# The part of demo.sh that shows the proxy in place. It runs in a new network namespace, which is
# the server's host, and makes a second one for the client.

server=192.0.2.53 dns_port=53 http_port=9530
unshare --net sleep 600 &
pids+=($!)
client=(nsenter "--net=/proc/$!/ns/net")
is_apart() { [[ $(readlink "/proc/${pids[0]}/ns/net") != "$(readlink /proc/self/ns/net)" ]]; }
await is_apart
ip link set lo up
ip link add eth0 up type veth peer name eth0 netns "${pids[0]}"
ip address add "$server/24" dev eth0
"${client[@]}" ip address add 192.0.2.9/24 dev eth0
"${client[@]}" ip link set eth0 up

"$proxy" keygen updater --out updater.key
cat >named.conf <<EOF
include "$work/updater.key";
options {
  directory "$work"; pid-file none; session-keyfile none;
  recursion no; dnssec-validation no; notify no;
};
controls { };
zone "example.test" {
  type primary; file "example.zone";
  update-policy { grant updater subdomain apps.example.test. ANY; };
  allow-transfer { localhost; };
};
EOF
start_named
await has_zone
negotiate() { "${client[@]}" "$proxy" tkey negotiate --server "$server" --key updater.key --out negotiated.key; }

step "BIND alone takes a signed update, but cannot agree on a key by ECDH"
add www.apps -k updater.key || fail "the update was refused"
! negotiate || fail "BIND negotiated a key"

step "One command puts the proxy in front of it"
(umask 077 && head -c 24 /dev/urandom | base64 >token)
printf '%s\n' 'state_dir = "state"' 'http.token_file = "token"' >tsig-proxy.toml
export TSIG_PROXY_CONFIG=tsig-proxy.toml
echo "tsig-proxy run --named-conf named.conf --intercept"
"$proxy" run --named-conf named.conf --intercept >proxy.log 2>&1 &
pids+=($!)
await_start
logged intercepting

step "The client now gets a short-lived key, which has the rights of its maker"
negotiate || fail "no key was negotiated"
add db.apps -k negotiated.key || fail "the negotiated key was refused"
logged audit=update
! add ns1 -k negotiated.key || fail "the update-policy was bypassed"

step "See: what does each key do?"
add www.apps -k updater.key || fail "the update was refused"
"$proxy" keys usage | shows .

step "Narrow: try the suggested grants, which only log what they would refuse"
"$proxy" grants suggest | tee -a tsig-proxy.toml
logged reloaded >/dev/null
add mail.apps -k updater.key || fail "a trial grant refused an update"
logged would_refuse

step "Enforce them, and the log says why an update is refused"
sed -i '/^enforce = false$/d' tsig-proxy.toml
has_reloaded_twice() { (($(grep -c reloaded proxy.log) > 1)); }
await has_reloaded_twice
add www.apps -k updater.key || fail "a granted update was refused"
! add ftp.apps -k updater.key || fail "an ungranted update was accepted"
logged 'WARN no grant.*cause=name_not_granted'

step "Replace the key with one that BIND does not know, and revoke the old one"
"$proxy" keys add updater-2 --replaces updater --out updater-2.key
"$proxy" keys revoke updater
add www.apps -k updater-2.key || fail "the new key was refused"
! add www.apps -k updater.key || fail "the revoked key was accepted"
logged cause=revoked_key

step "BIND still sees who asks, so a transfer for localhost stays closed"
ask example.test AXFR | shows 'Transfer failed'

step "Metrics"
http /metrics | shows '^tsig_proxy_(identity_requests_total|intercept_active).* [1-9]'

step "After SIGKILL, BIND answers directly again"
kill -KILL "${pids[-1]}"
wait "${pids[-1]}" 2>/dev/null || true
ask +noall +answer db.apps.example.test | shows 'IN\s+A'
