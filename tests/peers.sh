# shellcheck shell=bash
# Sourced from the top of the repository: installs the peers, and puts their Python on PATH.

deploy/install-packages.sh cc=build-essential curl=curl openssl=openssl shellcheck=shellcheck \
  named=bind9 dnssec-keygen=bind9-utils dig=bind9-dnsutils knotd=knot kdig=knot-dnsutils \
  dnsmasq=dnsmasq-base dnsdist=dnsdist haproxy=haproxy redis-server=redis-server promtool=prometheus \
  krb5kdc=krb5-kdc kadmin.local=krb5-admin-server kinit=krb5-user krb5-config=libkrb5-dev \
  nsd=nsd pdns_server=pdns-server '/usr/lib/*/pdns/libbindbackend.so=pdns-backend-bind' \
  nft=nftables iptables=iptables ethtool=ethtool setpriv=util-linux mmdebstrap=mmdebstrap dh=debhelper \
  /usr/share/keyrings/debian-archive-keyring.gpg=debian-archive-keyring \
  ip=iproute2 busybox=busybox kubectl=kubernetes-client systemd-analyze=systemd \
  chromium=chromium lego=lego pebble=pebble kea-dhcp4=kea-dhcp4-server kea-dhcp-ddns=kea-dhcp-ddns-server \
  dhcpd=isc-dhcp-server dhclient=isc-dhcp-client '/usr/include/dns/tkey.h=bind9-dev' \
  '/usr/lib/*/libnss_wrapper.so=libnss-wrapper' '/usr/include/python3*/Python.h=python3-dev' \
  '/usr/lib/python3*/ensurepip=python3-venv' '/usr/lib/*/faketime/libfaketime.so.1=libfaketime'

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
venv=$target/venv
if ! cmp -s tests/requirements.txt "$venv/requirements.txt"; then
  python3 -m venv --clear "$venv" 2>/dev/null || /usr/bin/python3 -m venv --clear "$venv"
  "$venv/bin/pip" install --quiet --requirement tests/requirements.txt
  cp tests/requirements.txt "$venv"
fi
PATH=$venv/bin:$PATH

# Unpacks packages of a Debian release with their libraries, beside the system's own.
unpack() {
  local release=$1 folder=$2 packages=$3
  [[ ! -d $folder ]] || return 0
  rm -rf "$folder.part"
  mmdebstrap --quiet --variant=extract --format=directory --mode=chrootless \
    --include="$packages" "$release" "$folder.part"
  mv "$folder.part" "$folder"
}
unpack_from_debian_13() {
  unpack trixie "$@"
}
export BIND_9_20=$target/bind-9.20 KNOT_3_4=$target/knot-3.4 VALKEY=$target/valkey
export ACME_SH=$target/acme-sh SSSD=$target/sssd SAMBA=$target/samba NFT_1_1=$target/nft-1.1
unpack_from_debian_13 "$BIND_9_20" bind9,bind9-utils
unpack_from_debian_13 "$KNOT_3_4" knot
unpack_from_debian_13 "$VALKEY" valkey-server
unpack_from_debian_13 "$NFT_1_1" nftables
unpack_from_debian_13 "$ACME_SH" acme.sh
unpack_from_debian_13 "$SSSD" sssd-ipa,slapd,libsasl2-modules-gssapi-mit,bind9-dnsutils
unpack bookworm "$SAMBA" samba-ad-dc,samba-ad-provision,bind9,dash

# Debian has neither Terraform nor its DNS provider.
export TERRAFORM=$target/terraform
if [[ ! -x $TERRAFORM/bin/terraform || ! -d $TERRAFORM/plugins ]]; then
  if command -v micromamba >/dev/null; then
    micromamba create --quiet --yes --prefix "$TERRAFORM" --override-channels --channel conda-forge \
      terraform=1.15 terraform-provider-dns=3.5.0
  else
    echo "warning: test_terraform will fail. Install micromamba and try again. Or put Terraform at" \
      "$TERRAFORM/bin/terraform, and a mirror of the provider hashicorp/dns in $TERRAFORM/plugins." >&2
  fi
fi

# Debian has no Traefik.
export TRAEFIK=$target/traefik
if [[ ! -x $TRAEFIK/bin/traefik ]]; then
  if command -v micromamba >/dev/null; then
    micromamba create --quiet --yes --prefix "$TRAEFIK" --override-channels --channel conda-forge traefik=3.7
  else
    echo "warning: test_recipes_traefik.py will fail. Install micromamba and try again. Or put Traefik at" \
      "$TRAEFIK/bin/traefik." >&2
  fi
fi

# Puts cargo-deny on PATH, and actionlint where micromamba can supply it. Debian 12 has neither.
install_linters() {
  local version=0.19.0
  local folder=$target/linters-$version
  PATH=$folder/bin:$PATH
  [[ ! -x $folder/bin/cargo-deny ]] || return 0
  if command -v micromamba >/dev/null; then
    micromamba create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge \
      "cargo-deny=$version" actionlint && return 0
  fi
  cargo install --locked --debug --root "$folder" "cargo-deny@$version"
}
