"""TLS and PROXYv2 through the chart's Services."""

import base64
import socket

from kubernetes import apply
from lab import wire
from lab.clients import dig
from lab.process import eventually, run
from lab.servers import ZONE
from lab.tls import Authority, TlsPort
from release import PATIENCE, Endpoint, Release


def publish(namespace, tls):
    files = {"tls.crt": tls.cert, "tls.key": tls.key}
    data = {name: base64.b64encode(path.read_bytes()).decode() for name, path in files.items()}
    secret = {"apiVersion": "v1", "kind": "Secret", "type": "kubernetes.io/tls", "data": data}
    apply(secret | {"metadata": {"name": "certificate"}}, namespace=namespace)


def test_tls_follows_its_secret_and_a_header_names_the_client(namespace, tmp_path):
    first, second = (TlsPort(Authority(tmp_path, name)) for name in ("first", "second"))
    publish(namespace, first)
    release = Release(namespace)
    release.apply(
        {
            "tls": {"existingSecret": "certificate"},
            "proxyProtocol": {"from": ["private"], "serviceType": "ClusterIP"},
            "config": {"unsigned": {"query": ["private", "192.0.2.9"]}},
        }
    )
    dns, key = release.service(), release.key()
    dns.await_key(key)
    assert "ns1." in dig(Endpoint(dns.host, 853), *first.flags, ZONE, "AXFR", key=key, host=dns.host)

    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(20)
        sock.connect((release.service("-proxied").host, 53))
        for client, rcode in ("192.0.2.9", wire.NOERROR), ("192.0.2.10", wire.REFUSED):
            sock.send(wire.proxy_header(client) + wire.message([wire.question(ZONE)]))
            assert wire.rcode(sock.recv(512)) == rcode

    publish(namespace, second)
    release.sync()
    renewed = lambda: "NOERROR" in run("kdig", f"@{dns.host}", *second.flags, ZONE, "SOA").stdout  # noqa: E731
    eventually(renewed, "the new certificate", PATIENCE)
    statuses = release.get("pod", "-0")["status"]["initContainerStatuses"]
    assert not any(status["restartCount"] for status in statuses)
