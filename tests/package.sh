#!/usr/bin/env bash
# Usage: package.sh [BINARY]
# Builds the Debian package, and tests its whole life under systemd, with Debian's BIND, in a fresh
# Debian root that has a network namespace of its own. It needs root. MIRROR names a Debian mirror.
set -euo pipefail
binary=("${@:1:1}")
(($# == 0)) || binary=("$(realpath "$1")")
cd "$(dirname "$0")/.."
PATH=$PATH:/usr/sbin:/sbin

if ((EUID != 0)); then
  echo "Run this as root, since it boots a container." >&2
  exit 2
fi
deploy/install-packages.sh mmdebstrap=mmdebstrap lintian=lintian systemd-nspawn=systemd-container

work=$(mktemp -d)
root=$work/root container='' init='' cgroups=()
clean_up() {
  if [[ -n $container ]]; then
    kill "$container" 2>/dev/null || true
    wait "$container" || true
  fi
  for cgroup in "${cgroups[@]}"; do find "$cgroup" -depth -type d -delete; done
  rm -rf --one-file-system "$work"
}
trap clean_up EXIT

step() { printf '== %s\n' "$1"; }
fail() {
  echo "Failed: $1" >&2
  tail -n 30 "$work/log" >&2
  [[ -z $init ]] || inside journalctl --no-pager -n 30 >&2
  exit 1
}
inside() {
  nsenter --target "$init" --all env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin DEBIAN_FRONTEND=noninteractive "$@"
}
must() { "$@" >>"$work/log" 2>&1 || fail "$*"; }
must_not() { ! "$@" >>"$work/log" 2>&1 || fail "this must not succeed: $*"; }
prints() {
  local found
  found=$("${@:2}" 2>>"$work/log") || true
  [[ $found == "$1" ]] || fail "${*:2} printed '$found' in place of '$1'"
}
says() {
  local found
  found=$("${@:2}" 2>&1) || true
  [[ $found == *"$1"* ]] || fail "${*:2} printed '$found', without '$1'"
}
await() {
  for _ in {1..300}; do if "$@" >/dev/null 2>&1; then return; else sleep 0.2; fi; done
  fail "gave up waiting for $*"
}

gate=tsig-proxy.service in_place=tsig-proxy-in-place.service
settings=/etc/tsig-proxy/tsig-proxy.toml token=/etc/tsig-proxy/default-admin.token server=192.0.2.53
apt_get() { must inside apt-get -y -o Dpkg::Options::=--force-confold "$@"; }
process_of() { inside systemctl show --value -p MainPID "$1"; }
is_ready() { inside curl -fsS http://127.0.0.1:9530/readyz; }
is_replaced() { [[ $(process_of $in_place) != @(0|"$1") ]]; }
has_zone() { [[ $(inside dig +short +time=1 @127.0.0.1 -p "$1" example.test NS) == ns1* ]]; }
update() {
  printf 'server %s\nzone example.test\nupdate add %s.example.test 60 TXT here\nsend\n' "$server" "$1" |
    inside ip netns exec client nsupdate -t 10 "${@:2}"
}
# This sends a signed update from another host, and then asks BIND itself for the record.
lands() {
  must update "$1" -k "$2"
  prints '"here"' inside dig +short @127.0.0.1 -p "$bind_port" "$1.example.test" TXT
}
all_stopped() { for unit in $gate $in_place; do prints inactive inside systemctl is-active "$unit"; done; }
all_disabled() { for unit in $gate $in_place; do prints disabled inside systemctl is-enabled "$unit"; done; }
configure_bind() {
  bind_port=$1
  cat >"$root/etc/bind/named.conf.options" <<END
options {
  directory "/var/cache/bind";
  listen-on port $1 { $2; }; listen-on-v6 { none; };
  recursion no; dnssec-validation no; notify no;
};
END
}

step "Build the package, and one of a lower version with other default settings"
new=$(OUT=$work deploy/debian/build.sh "${binary[@]}" 2>"$work/log") || fail "the build"
version=$(dpkg-deb --field "$new" Version)
dpkg-deb --raw-extract "$new" "$work/old"
sed -i "s/^Version: .*/&~old/" "$work/old/DEBIAN/control"
echo "# This line is only in the lower version." >>"$work/old$settings"
must dpkg-deb -Znone --build "$work/old" "$work/old.deb"

step "Lintian has no error or warning"
must lintian --fail-on error,warning "$new"

step "Boot a fresh Debian"
must mmdebstrap --variant=apt --include=systemd-sysv,dbus,procps,bind9,bind9-dnsutils,iproute2,curl,man-db \
  bookworm "$root" ${MIRROR:+"$MIRROR"}
cp "$new" "$root/srv/new.deb"
cp "$work/old.deb" "$root/srv"
configure_bind 53 any
# Where no systemd runs to give the container a cgroup, it gets one below this script's.
options=()
if [[ ! -d /run/systemd/system ]]; then
  options=(--keep-unit)
  while read -r mount type flags; do
    if [[ $type == cgroup2 ]]; then name=''; elif [[ $flags == *name=systemd* ]]; then name=name=systemd; else continue; fi
    # systemd-nspawn wants the same name in each hierarchy.
    cgroup=$mount$(sed -n "s/^[0-9]*:$name://p" /proc/self/cgroup)/tsig-proxy-test-$$
    mkdir "$cgroup"
    cgroups+=("$cgroup")
  done < <(findmnt -rn -t cgroup,cgroup2 -o TARGET,FSTYPE,OPTIONS)
fi
(
  for cgroup in "${cgroups[@]}"; do echo "$BASHPID" >"$cgroup/cgroup.procs"; done
  exec systemd-nspawn --directory "$root" --machine "tsig-proxy-test-$$" --boot --private-network \
    --register=no --link-journal=no --resolv-conf=off --console=read-only "${options[@]}"
) </dev/null >>"$work/log" 2>&1 &
container=$!
await pgrep --parent "$container" --exact systemd
init=$(pgrep --parent "$container" --exact systemd)
await inside systemctl is-active multi-user.target
must inside sh -ec "
  ip netns add client
  ip link add eth0 up type veth peer name eth0 netns client
  ip address add $server/24 dev eth0
  ip -n client address add 192.0.2.9/24 dev eth0
  ip -n client link set eth0 up"

step "Installing starts and enables nothing"
bind_process=$(process_of named)
apt_get install /srv/old.deb
all_stopped
all_disabled
prints "$bind_process" process_of named
prints "root tsig-proxy 2750" inside stat -c '%U %G %a' /etc/tsig-proxy/keys
prints "root tsig-proxy 640" inside stat -c '%U %G %a' $token
must inside runuser -u tsig-proxy -- tsig-proxy check --config $settings
must inside man --where tsig-proxy-keys-add
must inside bash -ec '. /usr/share/bash-completion/completions/tsig-proxy; complete -p tsig-proxy'
must test -s "$root/usr/share/zsh/vendor-completions/_tsig-proxy"
must test -s "$root/usr/share/fish/vendor_completions.d/tsig-proxy.fish"
must test -s "$root/usr/share/doc/tsig-proxy/examples/monitoring/alerts.yaml"

step "In place, the unit runs with the settings as they are shipped"
cat >"$root/var/lib/bind/example.zone" <<'END'
$TTL 300
@   SOA ns1 hostmaster 1 3600 600 86400 300
@   NS  ns1
ns1 A   192.0.2.53
END
cat >"$root/etc/bind/named.conf.local" <<'END'
include "/etc/bind/updater.key";
zone "example.test" { type primary; file "/var/lib/bind/example.zone"; allow-update { key updater; }; };
END
must inside sh -ec 'tsig-proxy keygen updater >/etc/bind/updater.key; chgrp bind /etc/bind/updater.key; chmod 640 /etc/bind/updater.key'
must inside systemctl restart named
await has_zone 53
must inside systemctl enable --now $in_place
await is_ready
lands in-place /etc/bind/updater.key
await inside journalctl -u $in_place --grep 'audit=update'
must inside systemctl reload $in_place

step "The commands need no flags, and judge the unit that runs"
says updater inside tsig-proxy keys list
says "ok: the server decides" inside tsig-proxy check
must_not inside sh -c 'tsig-proxy check 2>&1 | grep warning'
must inside tsig-proxy doctor
must inside tsig-proxy explain --identity updater update www.example.test TXT
must inside sh -c "curl -fsS -H \"Authorization: Bearer \$(cat $token)\" http://127.0.0.1:9530/v1/status"
says "use sudo" inside runuser -u nobody -- tsig-proxy keys list
says "set upstream.key" inside tsig-proxy keys add early --allow update

step "A key that the service may not read is named with its cure, and holds up nothing"
must inside rndc-confgen -a -u bind
must inside sh -c 'chmod 600 /etc/bind/rndc.key; echo "include \"/etc/bind/rndc.key\";" >>/etc/bind/named.conf.local'
must_not inside tsig-proxy doctor
says "owner bind, group bind and mode 0600; run \`chmod g+r /etc/bind/rndc.key\`" inside tsig-proxy doctor
must inside systemctl restart $in_place
await is_ready
shipped=$(cat "$root$settings")
printf '[[grant]]\nidentity = "updater"\nallow = []\n' >>"$root$settings"
must inside systemctl reload $in_place
await inside journalctl -u $in_place --grep 'reloaded.*grants=1'
must_not update revoked -k /etc/bind/updater.key
echo "$shipped" >"$root$settings"
await update rolled-back -k /etc/bind/updater.key
must inside chmod g+r /etc/bind/rndc.key
says "user tsig-proxy may read the files" inside tsig-proxy doctor

step "BIND serves while the proxy hangs, and the watchdog restarts the proxy"
hung=$(process_of $in_place)
must inside systemctl kill --signal STOP $in_place
await update during-hang -k /etc/bind/updater.key
await is_replaced "$hung"
await is_ready
lands after-hang /etc/bind/updater.key

step "An upgrade restarts the unit that runs, and keeps edited settings and stored keys"
must inside sh -ec "
  head -c 24 /dev/urandom | base64 >/etc/tsig-proxy/token
  sed -i -e 's/^#token_file/token_file/' -e 's/^#key = .*/key = \"updater\"/' $settings"
must inside systemctl restart $in_place
must inside sh -c "tsig-proxy keys add stored --allow update >/srv/stored.key"
await is_ready
lands before-upgrade /srv/stored.key
rm "$root$token"
edited=$(cat "$root$settings") before=$(process_of $in_place) bind_process=$(process_of named)
apt_get install /srv/new.deb
prints "tsig-proxy	$version" inside dpkg-query --show tsig-proxy
prints "$edited" cat "$root$settings"
prints active inside systemctl is-active $in_place
must test "$before" != "$(process_of $in_place)"
prints enabled inside systemctl is-enabled $in_place
prints inactive inside systemctl is-active $gate
prints disabled inside systemctl is-enabled $gate
prints "$bind_process" process_of named
prints "root tsig-proxy 2750" inside stat -c '%U %G %a' /etc/tsig-proxy
await is_ready
lands after-upgrade /srv/stored.key
must_not test -e "$root$token"

step "An upgrade leaves a stopped unit stopped, even if it is enabled"
must inside systemctl stop $in_place
apt_get install --reinstall /srv/new.deb
all_stopped

step "Removing stops the proxy and keeps settings and keys, and BIND answers directly"
must inside systemctl start $in_place
await is_ready
apt_get remove tsig-proxy
all_stopped
must_not inside pgrep --exact tsig-proxy
must_not test -e "$root/usr/bin/tsig-proxy"
prints "$edited" cat "$root$settings"
lands removed /etc/bind/updater.key
apt_get install /srv/new.deb
all_stopped
must inside systemctl disable $in_place

step "As a gate, the unit takes port 53, and still has the stored key"
configure_bind 5353 127.0.0.1
must inside systemctl restart named
await has_zone 5353
must inside sh -ec "
  cat /etc/bind/updater.key >/etc/tsig-proxy/keys/upstream.key
  sed -i -e 's/^#listen/listen/' -e 's/^#address/address/' $settings"
must inside systemctl start $gate
await is_ready
lands gate /srv/stored.key
must_not update unsigned
must inside systemctl reload $gate
says "ok: verified requests go to 127.0.0.1:5353" inside tsig-proxy check
says stored inside tsig-proxy keys list

step "A gate may read BIND's files, and waits for an address"
must inside sed -i -e 's|^address.*|&\nnamed_conf = "/etc/bind/named.conf"|' -e "s|^listen = \\[|&\"192.0.2.54:53\", |" $settings
must inside systemctl restart $gate
says "named_conf_unread_parts 0" inside curl -fsS http://127.0.0.1:9530/metrics
must inside ip address add 192.0.2.54/24 dev eth0
server=192.0.2.54 lands second-address /srv/stored.key

step "An agent renews a key in another user's file, and signals a service"
agent=tsig-proxy-agent@kea.service
must inside sh -ec 'mkdir /etc/kea; install -o bind -g bind -m 640 /dev/null /etc/kea/client.key'
cat >"$root/etc/tsig-proxy/agent/kea.conf" <<END
FLAGS="--server $server --key /etc/bind/updater.key --lifetime 4s --out /etc/kea/client.key \\
  --exec 'systemctl kill --signal=HUP named && echo >>/run/tsig-proxy-agent/kea/runs'"
END
must inside systemctl enable --now $agent
await inside awk 'END { exit NR < 4 }' /run/tsig-proxy-agent/kea/runs
lands agent /etc/kea/client.key
prints "bind bind 640" inside stat -c '%U %G %a' /etc/kea/client.key

step "An upgrade restarts a unit that runs, even if it is not enabled"
before=$(process_of $gate) agent_before=$(process_of $agent)
apt_get install --reinstall /srv/new.deb
prints active inside systemctl is-active $gate
must test "$before" != "$(process_of $gate)"
prints active inside systemctl is-active $agent
must test "$agent_before" != "$(process_of $agent)"
rm "$root/etc/tsig-proxy/agent/kea.conf"
all_disabled

step "Purging deletes the settings and the stored keys, and leaves the administrator's own files"
must inside systemctl enable $gate
apt_get purge tsig-proxy
must_not inside pgrep --exact tsig-proxy
must_not inside dpkg-statoverride --list '/etc/tsig-proxy*'
prints $'/etc/tsig-proxy\n/etc/tsig-proxy/keys\n/etc/tsig-proxy/keys/upstream.key\n/etc/tsig-proxy/token' \
  inside sh -c 'find /etc /usr /var -xdev -path "*tsig-proxy*" | sort'
prints "root tsig-proxy 2750" inside stat -c '%U %G %a' /etc/tsig-proxy

step "Without such files, purging leaves only the user"
rm -r "$root/etc/tsig-proxy"
apt_get install /srv/new.deb
all_disabled
must test -s "$root$token"
apt_get purge tsig-proxy
prints "" inside find /etc /usr /var -xdev -path '*tsig-proxy*'
must inside id tsig-proxy

step "A gate starts on a host that has never had BIND"
apt_get purge bind9
inside sh -c 'userdel bind; groupdel bind' >/dev/null 2>&1 || true
apt_get install /srv/new.deb
must inside systemctl start $gate
must inside tsig-proxy keys list

echo "The package passed."
