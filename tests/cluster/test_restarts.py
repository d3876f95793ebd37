"""Containers that are killed, and pods that restart under load."""

import socket

import dns.update
import images
import pytest
from kubernetes import apply, kubectl
from lab import wire
from lab.clients import addition
from lab.process import eventually
from lab.servers import ZONE
from load import steady_queries
from release import PATIENCE, Endpoint, Release


def status_of(release, container):
    status = release.get("pod", "-0")["status"]
    return next(
        item
        for item in status["initContainerStatuses"] + status["containerStatuses"]
        if item["name"] == container
    )


def kill(release, container):
    """Only a process outside a container can send SIGKILL to its first process."""
    identifier = status_of(release, container)["containerID"].rpartition("/")[2]
    script = f"kill -9 $(grep -l {identifier} /proc/[0-9]*/cgroup | cut -d/ -f3)"
    release.kubectl("exec", "node", "--", "sh", "-c", script)


@pytest.mark.privileged
def test_a_killed_container_comes_back_and_a_restart_gives_no_servfail(namespace):
    release = Release(namespace)
    release.apply()
    node = {"name": "node", "image": images.BUSYBOX, "securityContext": {"privileged": True}}
    spec = {"hostPID": True, "automountServiceAccountToken": False, "containers": [node]}
    apply(
        {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "node"}, "spec": spec}, namespace=namespace
    )
    service, key = release.service(), release.key()
    service.await_key(key)
    kubectl("wait", "-n", namespace, "pod/node", "--for=condition=Ready", "--timeout=100s")
    for container in ("server", "tsig-proxy"):
        assert service.add(container, key) == ""
        kill(release, container)
        eventually(lambda name=container: status_of(release, name)["restartCount"], "a restart", PATIENCE)
        eventually(lambda name=container: status_of(release, name)["ready"], "readiness", PATIENCE)
        service.await_key(key)
        assert service.has(container)

    with steady_queries(service, timeout=1) as outcomes:
        release.kubectl("rollout", "restart", f"statefulset/{release.name}")
        release.await_rollout()
        service.await_key(key)
    assert outcomes["NOERROR"] and not outcomes["SERVFAIL"] and service.has("server")


def test_secondaries_answer_forward_updates_and_restart_without_loss(namespace):
    grant = {
        "identity": "updater",
        "allow": ["update", "transfer"],
        "names": [f"*.apps.{ZONE}"],
        "types": ["A"],
    }
    release = Release(namespace)
    release.apply({"secondaries": {"replicas": 2}, "config": {"grant": [grant], "tkey": {"modes": []}}})
    release.await_rollout("-secondary")
    primary, queries, key = release.service(), release.service("-query"), release.key()
    queries.await_key(key)
    assert release.helm("test", "--logs").count("status: NOERROR") == 4

    def secondaries():
        return [Endpoint(release.get("pod", f"-secondary-{n}")["status"]["podIP"], 5300) for n in range(2)]

    def reaches_every_server(label):
        assert queries.add(label, key) == "" and primary.has(label)
        # This is well within the refresh time, so only NOTIFY can do it.
        eventually(lambda: all(secondary.has(label) for secondary in secondaries()), "the transfers", 20)

    reaches_every_server("a.apps")
    assert "REFUSED" in queries.add("www", key) and "REFUSED" in queries.add("b.apps", None)
    assert not primary.has("www") and not primary.has("b.apps")
    log = release.kubectl("logs", f"{release.name}-0")
    assert '"audit":"update"' in log and '"identity":"updater"' in log and '"identity":"proxy-to-bind"' in log

    # A copy that goes by way of the other secondary is not applied again.
    update, (one, other) = addition("once.apps"), secondaries()
    signed = wire.Chain(key).sign(update.to_wire())
    removal = dns.update.UpdateMessage(ZONE)
    removal.delete("once.apps")
    for endpoint, message in ((one, signed), (one, wire.Chain(key).sign(removal.to_wire())), (other, signed)):
        with wire.Connection(socket.create_connection((endpoint.host, endpoint.port), 20)) as connection:
            connection.send(message)
            assert wire.rcode(connection.receive()) == wire.NOERROR
    assert not primary.has("once.apps")

    with steady_queries(queries, timeout=5) as outcomes:
        for suffix in ("", "-secondary"):
            release.kubectl("rollout", "restart", f"statefulset/{release.name}{suffix}")
        for suffix in ("", "-secondary"):
            release.await_rollout(suffix)
    assert set(outcomes) == {"NOERROR"}
    reaches_every_server("c.apps")
