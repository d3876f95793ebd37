"""The proxy alone, in front of a BIND that is not in the cluster."""

import re

from kubernetes import get
from lab.process import eventually, free_port, run
from lab.servers import ZONE, Bind
from release import PATIENCE, Release


def test_the_proxy_alone_with_the_key_that_its_notes_print(namespace, start):
    # The tests run beside the API server, so pods can reach them at its address.
    address = get("endpointslice", "kubernetes")["endpoints"][0]["addresses"][0]
    port = free_port()
    values = {
        "server": {"enabled": False, "address": f"{address}:{port}"},
        "config": {"upstream": {"probe_zone": ZONE}},
        "shutdownDelaySeconds": 0,
    }
    release = Release(namespace)
    command = re.search(r"(?m)^  (.*get secret.*)", release.apply(values))[1]
    statement = run("sh", "-ec", command).stdout
    allow = "{ key proxy-to-bind; };"
    zone = f'zone "{ZONE}" {{ type primary; file "zone"; allow-update {allow} allow-transfer {allow} }};'
    bind = start(Bind, port=port, options=f"listen-on port {port} {{ {address}; }};", zones=statement + zone)

    dns, key = release.service(), release.key()
    dns.await_key(key)
    assert dns.add("www", key) == "" and bind.records(f"www.{ZONE}", "A") == ["192.0.2.1"]
    assert "REFUSED" in dns.add("unsigned", None)
    assert release.helm("test", "--logs").count("status: NOERROR") == 2
    assert "server.enabled cannot change" in release.apply(check=False)

    bind.kill()
    is_ready = lambda: release.get("pod", "-0")["status"]["containerStatuses"][0]["ready"]  # noqa: E731
    eventually(lambda: not is_ready(), "the pod to leave the Service", PATIENCE)
