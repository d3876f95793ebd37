"""A Helm release, and DNS clients that reach it as its users do."""

import base64
import json
import os
from dataclasses import dataclass

import dns.exception
import images
from kubernetes import get, kubectl
from lab.chart import CHART
from lab.clients import ask, dig, nsupdate, query
from lab.keys import Key
from lab.process import eventually, run
from lab.servers import ZONE

HELMS = ["HELM_3", "HELM_4"]
# Starting a pod under software emulation takes long.
PATIENCE = 400
CURRENT = {"image": {"tag": images.PROXY.partition(":")[2]}}


@dataclass
class Endpoint:
    host: str
    port: int = 53

    def add(self, label, key):
        """What nsupdate says, which is nothing if it succeeds."""
        result = nsupdate(
            self, f"update add {label}.{ZONE} 60 A 192.0.2.1", key=key, host=self.host, args=["-v"]
        )
        assert bool(result.returncode) == bool(result.stdout), result.stdout
        return result.stdout

    def has(self, label):
        return bool(ask(self, query(f"{label}.{ZONE}", "A"), host=self.host, tcp=True).answer)

    def zone(self, key):
        return dig(self, ZONE, "AXFR", key=key, host=self.host)

    def accepts(self, key):
        try:
            return bool(ask(self, query(), key, tcp=True, host=self.host).answer)
        except (OSError, EOFError, dns.exception.DNSException):
            return False

    def await_key(self, key):
        eventually(lambda: self.accepts(key), f"an answer under key {key.name}", PATIENCE)


def service(namespace, name):
    return Endpoint(get("service", name, "-n", namespace)["spec"]["clusterIP"])


def await_rollout(namespace, workload):
    def is_done():
        return (
            "complete"
            in kubectl("rollout", "status", workload, "-n", namespace, "--timeout=60s", check=False)
            .replace("successfully", "complete")
            .splitlines()[-1]
        )

    eventually(is_done, f"the rollout of {workload}", 2 * PATIENCE)


class Release:
    def __init__(self, namespace, helm="HELM_3", release="dns"):
        self.namespace, self.program, self.release = namespace, os.environ[helm], release
        self.name = f"{release}-tsig-proxy"

    def helm(self, verb, *args, stdin=None, check=True):
        result = run(
            self.program, verb, self.release, *args, "-n", self.namespace, stdin=stdin, timeout=PATIENCE
        )
        assert (result.returncode == 0) == check, result.stdout
        return result.stdout

    def apply(self, values=(), *flags, chart=CHART, check=True):
        values = (CURRENT if chart == CHART else {}) | dict(values)
        return self.helm(
            "upgrade", chart, "--install", "--values=-", *flags, stdin=json.dumps(values), check=check
        )

    def kubectl(self, verb, *args, **options):
        return kubectl(verb, "-n", self.namespace, *args, **options)

    def get(self, kind, suffix=""):
        return get(kind, self.name + suffix, "-n", self.namespace)

    def secret(self, suffix):
        return {
            name: base64.b64decode(data).decode() for name, data in self.get("secret", suffix)["data"].items()
        }

    def key(self, name="updater"):
        entries = self.secret(f"-key-{name}")
        return Key(entries["name"], entries["algorithm"], base64.b64decode(entries["secret"]))

    def service(self, suffix=""):
        return service(self.namespace, self.name + suffix)

    def await_rollout(self, suffix=""):
        await_rollout(self.namespace, f"statefulset/{self.name}{suffix}")

    def sync(self):
        """A change to a pod has its kubelet update the mounted Secrets at once."""
        self.kubectl("annotate", "pods", "--all", "--overwrite", f"synced={os.urandom(4).hex()}")
