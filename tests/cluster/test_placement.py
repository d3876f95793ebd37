"""The ways of showing BIND its clients, and the patches for an existing workload."""

import base64
import json
import re
import shlex
import shutil
import socket

import images
import pytest
from kubernetes import apply, get, kubectl
from lab.chart import ROOT
from lab.clients import ask, query
from lab.keys import CLIENT
from lab.process import eventually
from lab.servers import APEX, ZONE
from release import HELMS, Endpoint, Release, await_rollout, service

pytestmark = pytest.mark.privileged


def own_address(toward):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.connect((toward.host, toward.port))
        return sock.getsockname()[0]


@pytest.mark.parametrize("mode", ["proxy-v2", "transparent", "intercept"])
def test_bind_sees_the_clients_address(namespace, mode):
    release = Release(namespace)
    release.apply({"clientAddress": {"mode": mode}, "server": {"options": "querylog yes;"}})
    dns, key = release.service(), release.key()
    dns.await_key(key)
    assert dns.add("signed", key) == "" and "REFUSED" in dns.add("unsigned", None)
    assert "signed" in dns.zone(key) and not dns.has("unsigned")

    # A Service hides a client from outside the cluster, so these go to the pod.
    pod = Endpoint(
        release.get("pod", "-0")["status"]["podIP"], release.get("service")["spec"]["ports"][0]["targetPort"]
    )
    for tcp in (False, True):
        ask(pod, query(f"by-tcp-{tcp}.{ZONE}"), key, tcp, pod.host)

        def logged(tcp=tcp):
            lines = release.kubectl("logs", f"{release.name}-0", "-c", "server").splitlines()
            return [line for line in lines if f"by-tcp-{tcp}" in line]

        assert f"{own_address(pod)}#" in eventually(logged, "the query log")[0]


@pytest.mark.parametrize("helm", HELMS)
def test_a_change_of_port_reaches_both_protocols(namespace, helm):
    release = Release(namespace, helm)
    release.apply()
    for values, ports in [
        ({"clientAddress": {"mode": "intercept"}}, (53, 5353)),
        ({"service": {"port": 54}}, (54, 5300)),
    ]:
        if helm == "HELM_3":
            cure = re.search(r"First run: kubectl (.*)", release.apply(values, check=False))[1]
            kubectl(*shlex.split(cure))
        release.apply(values)
        found = [
            (it["protocol"], it["port"], it["targetPort"]) for it in release.get("service")["spec"]["ports"]
        ]
        assert found == [("UDP", *ports), ("TCP", *ports)]


def plain_bind(listen, target_port, acl):
    """A BIND as people run it, with no thought of the proxy."""
    conf = f"""{CLIENT.statement}
        options {{ directory "/var/cache/bind"; pid-file none; session-keyfile none;
            listen-on {{ {listen}; }}; listen-on-v6 {{ none; }};
            recursion no; dnssec-validation no; notify no; }};
        controls {{ }};
        zone "{ZONE}" {{ type primary; file "zone";
            allow-update {{ {acl}; }}; allow-transfer {{ {acl}; }}; }};"""
    labels, metadata = {"app": "bind"}, {"name": "bind"}
    server = {
        "name": "bind",
        "image": images.BIND_9_20,
        "command": [
            "sh",
            "-c",
            "cat /etc/bind/zone >/var/cache/bind/zone && exec named -g -c /etc/bind/named.conf",
        ],
        "securityContext": {"runAsUser": 53},
        "volumeMounts": [
            {"name": "config", "mountPath": "/etc/bind"},
            {"name": "cache", "mountPath": "/var/cache/bind"},
        ],
    }
    volumes = [{"name": "config", "configMap": metadata}, {"name": "cache", "emptyDir": {}}]
    low_ports = {"sysctls": [{"name": "net.ipv4.ip_unprivileged_port_start", "value": "0"}]}
    spec = {"containers": [server], "volumes": volumes, "securityContext": low_ports}
    template = {"metadata": {"labels": labels}, "spec": spec}
    ports = [
        {"name": name.lower(), "protocol": name, "port": 53, "targetPort": target_port}
        for name in ("UDP", "TCP")
    ]
    return [
        {
            "apiVersion": "v1",
            "kind": "ConfigMap",
            "metadata": metadata,
            "data": {"named.conf": conf, "zone": APEX},
        },
        {
            "apiVersion": "v1",
            "kind": "Service",
            "metadata": metadata,
            "spec": {"selector": labels, "ports": ports},
        },
        {
            "apiVersion": "apps/v1",
            "kind": "Deployment",
            "metadata": metadata,
            "spec": {"selector": {"matchLabels": labels}, "template": template},
        },
    ]


@pytest.mark.parametrize(
    "patch, workload",
    [
        ("in-place.yaml", plain_bind("any", 53, f"key {CLIENT.name}")),
        ("sidecar.yaml", plain_bind("127.0.0.1", 5300, "localhost")),
    ],
    ids=["in-place", "gate"],
)
def test_a_kustomize_patch(namespace, tmp_path, patch, workload):
    data = {"client": base64.b64encode(CLIENT.statement.encode()).decode()}
    apply(
        {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "tsig-proxy-keys"}, "data": data},
        namespace=namespace,
    )
    (tmp_path / "bind.yaml").write_text("\n---\n".join(map(json.dumps, workload)))
    shutil.copy(ROOT / "deploy/kustomize" / patch, tmp_path)
    name, _, tag = images.PROXY.partition(":")
    kustomization = {
        "resources": ["bind.yaml"],
        "patches": [{"path": patch}],
        "images": [{"name": name, "newTag": tag}],
    }
    (tmp_path / "kustomization.yaml").write_text(json.dumps(kustomization))
    kubectl("apply", "-n", namespace, "--kustomize", tmp_path)
    await_rollout(namespace, "deployment/bind")

    dns = service(namespace, "bind")
    dns.await_key(CLIENT)
    assert dns.add("signed", CLIENT) == "" and "REFUSED" in dns.add("unsigned", None)
    assert "signed" in dns.zone(CLIENT) and not dns.has("unsigned")
    [pod] = get("pods", "-n", namespace)["items"]
    audit = kubectl("logs", "-n", namespace, pod["metadata"]["name"], "-c", "tsig-proxy")
    assert f"identity={CLIENT.name}" in audit
