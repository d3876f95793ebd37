"""A cluster without a container engine.

The control plane runs in a network namespace of its own. The one node is a QEMU guest on a tap device
there, under software emulation.
"""

import json
import os
import secrets
import shutil
import subprocess
from pathlib import Path

from kubernetes import apply, get, kubectl
from lab import netns
from lab.process import eventually, program

HOST, GUEST, PODS, SERVICES = "10.77.0.1", "10.77.0.2", "10.244.0.0/24", "10.96.0.0/24"
PACKAGES = [
    *"linux-image-cloud-amd64 kmod mount iproute2 iptables nftables".split(),
    *"containerd runc containernetworking-plugins".split(),
]
VOLUMES = 48
# As in a hosted cluster, the issuer is not the API server's address, and pods cannot reach it.
ISSUER = "https://issuer.example.test/cluster"


def check(*command):
    subprocess.run([program(command[0]), *map(str, command[1:])], check=True, stdout=subprocess.DEVNULL)


def guest_root():
    """A Debian 13 with a kernel and containerd, which is made once."""
    root = Path(os.environ["GUEST_CACHE"]).resolve()
    if not root.exists():
        shutil.rmtree(part := root.with_suffix(".part"), ignore_errors=True)
        check("mmdebstrap", "--quiet", "--variant=essential", "--include", ",".join(PACKAGES), "trixie", part)
        part.rename(root)
    return root


def make_disk(folder, base, archive):
    root = folder / "root"
    check("cp", "--archive", "--reflink=auto", base, root)
    for source in (program("kubelet"), program("kube-proxy"), Path(__file__).with_name("guest-init.sh")):
        shutil.copy(source, root / "usr/local/bin")
    for source in (archive, folder / "kubeconfig"):
        shutil.copy(source, root)
    check("mke2fs", "-q", "-t", "ext4", "-d", root, folder / "disk", "8G")
    shutil.rmtree(root)
    return folder / "disk"


def write_kubeconfig(folder):
    token = secrets.token_hex()
    (folder / "tokens").write_text(f"{token},admin,admin,system:masters\n")
    cluster = {"server": f"https://{HOST}:6443", "insecure-skip-tls-verify": True}
    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "test", "cluster": cluster}],
        "users": [{"name": "test", "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }
    (folder / "kubeconfig").write_text(json.dumps(config))
    (folder / "kubeconfig").chmod(0o600)


def volume(number):
    on_node = {"key": "kubernetes.io/hostname", "operator": "Exists"}
    return {
        "apiVersion": "v1",
        "kind": "PersistentVolume",
        "metadata": {"name": f"volume-{number}"},
        "spec": {
            "capacity": {"storage": "1Gi"},
            "accessModes": ["ReadWriteOnce"],
            "local": {"path": f"/volumes/{number}"},
            "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [on_node]}]}},
        },
    }


def start(stack, folder, archive):
    """The caller goes on in the new network namespace."""

    def spawn(name, arguments, *more):
        with open(folder / f"{name}.log", "w") as log:
            process = subprocess.Popen(
                [program(name), *arguments.split(), *more],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=folder,
            )
        stack.callback(lambda: (process.kill(), process.wait()))

    base = guest_root()
    write_kubeconfig(folder)
    disk = make_disk(folder, base, archive)
    assert netns.libc.unshare(netns.CLONE_NEWNET) == 0, "this needs root"
    for command in (
        "link set lo up",
        "tuntap add tap0 mode tap",
        f"address add {HOST}/24 dev tap0",
        "link set tap0 up",
    ):
        netns.ip(command)
    for network in (PODS, SERVICES):
        netns.ip(f"route add {network} via {GUEST}")

    [kernel], [initrd] = base.glob("boot/vmlinuz-*"), base.glob("boot/initrd.img-*")
    spawn(
        "qemu-system-x86_64",
        f"-accel tcg,thread=multi -cpu Nehalem -smp 2 -m 4G -nodefaults -display none -serial stdio "
        f"-kernel {kernel} -initrd {initrd} "
        f"-drive file={disk},format=raw,if=virtio,cache=unsafe -device virtio-rng-pci "
        "-nic tap,ifname=tap0,script=no,downscript=no,model=virtio-net-pci -append",
        # On a busy host, the emulated timer is too late for the kernel's test of it.
        "root=/dev/vda rw console=ttyS0 net.ifnames=0 mitigations=off no_timer_check "
        "init=/usr/local/bin/guest-init.sh",
    )
    check("openssl", "genrsa", "-out", folder / "accounts.key", 2048)
    spawn("etcd", "--data-dir=etcd --unsafe-no-fsync")
    spawn(
        "kube-apiserver",
        f"--etcd-servers=http://127.0.0.1:2379 --advertise-address={HOST} --cert-dir=certificates "
        f"--service-cluster-ip-range={SERVICES} --token-auth-file=tokens --allow-privileged "
        f"--authorization-mode=RBAC --service-account-issuer={ISSUER} "
        "--service-account-key-file=accounts.key --service-account-signing-key-file=accounts.key "
        "--kubelet-preferred-address-types=InternalIP",
    )
    eventually(lambda: kubectl("get", "--raw=/readyz", check=False) == "ok", "the API server", 120)
    common = "--kubeconfig=kubeconfig --leader-elect=false --secure-port=0"
    spawn(
        "kube-controller-manager",
        f"{common} --node-monitor-grace-period=5m --root-ca-file=certificates/apiserver.crt",
    )
    spawn("kube-scheduler", common)
    (folder / "Corefile").write_text(
        f"cluster.local {{\nbind {HOST}\nkubernetes {{\nkubeconfig kubeconfig test\n}}\n}}\n"
    )
    spawn("coredns", "-conf Corefile")
    apply(*map(volume, range(VOLUMES)))

    def is_ready():
        console = (folder / "qemu-system-x86_64.log").read_text(errors="replace")
        assert "Kernel panic" not in console, console[-4000:]
        conditions = [
            condition for node in get("nodes")["items"] for condition in node["status"]["conditions"]
        ]
        return any((condition["type"], condition["status"]) == ("Ready", "True") for condition in conditions)

    eventually(is_ready, "the node", 600)
