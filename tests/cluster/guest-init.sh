#!/bin/bash
# The first process of the QEMU guest, which makes it a Kubernetes node. It must run nowhere else.
set -eu
if [[ $$ != 1 ]] || ! grep -q guest-init.sh /proc/cmdline; then
  echo "This is only for the guest of tests/cluster.sh." >&2
  exit 1
fi
export PATH=/usr/local/bin:/usr/sbin:/usr/bin

mount -t cgroup2 cgroup2 /sys/fs/cgroup
mount --make-rshared /
modprobe --all overlay br_netfilter
echo node >/proc/sys/kernel/hostname
echo 1 >/proc/sys/net/ipv4/ip_forward
ip link set lo up
ip address add 10.77.0.2/24 dev eth0
ip link set eth0 up
ip route add default via 10.77.0.1
mkdir -p /etc/cni/net.d /volumes/{0..47}
echo "127.0.0.1 localhost" >/etc/hosts
: >/etc/resolv.conf

cat >/etc/cni/net.d/pods.conflist <<END
{"cniVersion": "1.0.0", "name": "pods", "plugins": [{
  "type": "bridge", "isDefaultGateway": true, "hairpinMode": true,
  "ipam": {"type": "host-local", "subnet": "10.244.0.0/24"}}]}
END
cat >/etc/containerd/config.toml <<END
version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "busybox:1.37"
cni.bin_dir = "/usr/lib/cni"
END
cat >/kubelet.yaml <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
clusterDNS: [10.77.0.1]
clusterDomain: cluster.local
cpuCFSQuota: false
syncFrequency: 10s
END

containerd --log-level warn &
until ctr --namespace k8s.io images import /images.tar; do sleep 1; done
kube-proxy --kubeconfig /kubeconfig --proxy-mode nftables --cluster-cidr 10.244.0.0/24 &
kubelet --kubeconfig /kubeconfig --config /kubelet.yaml --node-ip 10.77.0.2 --housekeeping-interval 1m &
wait
