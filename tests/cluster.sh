#!/usr/bin/env bash
# Runs the chart and the Kustomize patches on a throwaway Kubernetes cluster, as root. It uses kind
# where a container engine runs, and otherwise a node in a QEMU guest. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

# shellcheck source=tests/peers.sh
source tests/peers.sh

from_conda_forge() {
  local folder=$target/$1
  shift
  [[ -d $folder/bin ]] || micromamba create --quiet --yes --prefix "$folder" \
    --override-channels --channel conda-forge "$@"
}
command -v micromamba >/dev/null || { echo "Install micromamba, which supplies Kubernetes and Helm." >&2 && exit 1; }
from_conda_forge kubernetes kubernetes-{server,node,client}=1.34 etcd coredns kubernetes-helm=3.19
from_conda_forge helm-4 kubernetes-helm=4.2
deploy/install-packages.sh qemu-system-x86_64=qemu-system-x86 mke2fs=e2fsprogs npm=npm
unpack_from_debian_13 "$target/bind-tools-9.20" bind9,bind9-dnsutils
export HELM_3=$target/kubernetes/bin/helm HELM_4=$target/helm-4/bin/helm BIND_TOOLS_9_20=$target/bind-tools-9.20
PATH=$target/kubernetes/bin:$PATH

# This package has validators that are generated from the CRDs of the Prometheus Operator 0.90.
export OPERATOR_SCHEMAS=$target/operator-schemas
[[ -d $OPERATOR_SCHEMAS/node_modules ]] ||
  npm install --silent --ignore-scripts --prefix "$OPERATOR_SCHEMAS" @kubernetes-models/prometheus-operator@5.0.1

# The first release is built from the repository's history, to upgrade from.
released=1d0c5f6d96a9c59596cb59e3e7762cde85106973
export RELEASED_CHART=$target/$released/helm/tsig-proxy
if [[ ! -d $RELEASED_CHART ]]; then
  mkdir -p "$target/$released"
  git archive "$released" | tar -x -C "$target/$released"
fi
if [[ -z ${RELEASED_BINARY:-} ]]; then
  env -C "$target/$released" cargo build --release --locked --target-dir target
  export RELEASED_BINARY=$target/$released/target/release/tsig-proxy
fi
if [[ -z ${PROXY_BINARY:-} ]]; then
  cargo build --release --locked
  export PROXY_BINARY=$target/release/tsig-proxy
fi

GUEST_CACHE=$target/guest PYTHONPATH=peers exec env -C tests python cluster/start.py \
  pytest cluster -n 0 -s --timeout 1500 "$@"
