#!/usr/bin/env bash
# Usage: build.sh [BINARY]
# Builds a Debian package of BINARY, or of a new release build, and prints its path.
#   OUT         the folder for the package; target/debian by default
#   VERSION     the package's version; the program's by default
#   MAINTAINER  who answers for the package, as "Name <address>"
set -euo pipefail
umask 022
checkout=$(realpath "$(dirname "$0")/../..")
target=$(realpath -m "${CARGO_TARGET_DIR:-$checkout/target}")
out=$(realpath -m "${OUT:-$target/debian}")
# The field needs an address. The project has none, so this one is in a reserved domain.
maintainer=${MAINTAINER:-The tsig-proxy contributors <tsig-proxy@address.invalid>}

if (($# > 1)) || [[ $# == 1 && ! (-f $1 && -x $1) ]]; then
  echo "Usage: $0 [BINARY], where BINARY is a tsig-proxy that runs on this host" >&2
  exit 2
fi
"$checkout/deploy/install-packages.sh" cc=build-essential dh=debhelper make=make >&2
(($#)) || cargo build --release --locked --manifest-path "$checkout/Cargo.toml" --target-dir "$target"
binary=$(realpath "${1:-$target/release/tsig-proxy}")
# Debian sorts 1.0.0~rc.1 before 1.0.0, as Cargo does 1.0.0-rc.1.
version=${VERSION:-$("$binary" --version | cut -d ' ' -f 2 | tr - '~')}

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/source"
cd "$work/source"
cp -r "$checkout/deploy/debian" debian
cp -rL "$checkout"/{*.md,docs,deploy/*.service,deploy/monitoring} .
cp "$binary" tsig-proxy

{
  echo "Maintainer: $maintainer"
  cat "$checkout/deploy/debian/control"
} >debian/control
cat >debian/changelog <<END
tsig-proxy ($version) unstable; urgency=medium

  * NEWS.gz lists what you must know to upgrade.

 -- $maintainer  $(date -uR -d "@${SOURCE_DATE_EPOCH:-$EPOCHSECONDS}")
END

# The program contains its Rust libraries, whose licences ask that their notices go with it.
shopt -s nullglob
while read -r crate; do
  for file in "${CARGO_HOME:-$HOME/.cargo}"/registry/src/*/"$crate"/{LICEN[CS]E,COPYING,NOTICE}*; do
    [[ -f $file ]] || continue
    printf '\n==== %s: %s\n\n' "$crate" "${file##*/}"
    cat "$file"
  done
done < <(awk -F '"' '/^name = / { name = $2 } /^version = "/ { print name "-" $2 }' "$checkout/Cargo.lock") >library-notices
if [[ ! -s library-notices ]]; then
  echo "warning: Cargo's sources are not on this host, so the package lacks the libraries' notices" >&2
  echo "The libraries' notices were not at hand when this package was built." >library-notices
fi

# The program is built already, so the package build-essential is not needed.
dpkg-buildpackage --ignore-builtin-builddeps --build=binary --no-sign >&2
mkdir -p "$out"
for package in "$work"/*.deb; do
  cp "$package" "$out"
  echo "$out/${package##*/}"
done
