"""Pods that have no secret, and buy their keys with their ServiceAccounts' tokens.

Neither Debian nor conda-forge has external-dns or cert-manager, so dig and nsupdate stand in for them.
"""

import base64
import http.client
import re
import time

import images
import pytest
import yaml
from kubernetes import apply, get, kubectl
from lab.chart import CHART
from lab.clients import nsupdate
from lab.keys import Key
from lab.process import eventually
from lab.recipes import Recipe
from lab.servers import ZONE
from lab.tls import Authority
from release import PATIENCE, Release, await_rollout

QUICK = {"shutdownDelaySeconds": 0}
KEY_MOUNT, KEY_FLAGS = {"name": "dns-key", "mountPath": "/key"}, ["-k", "/key/tsig.key"]
DISCOVERY_BINDING = "system:service-account-issuer-discovery"


def for_this_cluster(text, **namespaces):
    """Reads an example, with the tests' image and with other namespaces than the ones that it names."""
    text = re.sub(r"(?<=image: )tsig-proxy:\S+", images.PROXY, text)
    for name, namespace in namespaces.items():
        name = name.replace("_", "-")
        text = text.replace(f".{name}.svc", f".{namespace}.svc")
        text = text.replace(f"serviceaccount:{name}:", f"serviceaccount:{namespace}:")
    return list(yaml.safe_load_all(text))


def example(name, **namespaces):
    return for_this_cluster((CHART / "examples" / name).read_text(), **namespaces)


def guide(heading, **namespaces):
    texts = Recipe(heading, page="kubernetes-workloads.md").examples("yaml")
    return for_this_cluster("---\n".join(texts), **namespaces)


class Client:
    """A pod with BIND's tools in the container `client`, beside the sidecars in `spec`."""

    def __init__(self, namespace, account, spec, mounts=()):
        self.namespace = namespace
        security = spec["initContainers"][0]["securityContext"]
        client = {
            "name": "client",
            "image": images.BIND_9_20,
            "command": ["sleep", "3600"],
            "securityContext": security,
            "volumeMounts": list(mounts),
        }
        spec = spec | {"serviceAccountName": account, "containers": [client]}
        apply(
            {"apiVersion": "v1", "kind": "ServiceAccount", "metadata": {"name": account}},
            {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "client"}, "spec": spec},
            namespace=namespace,
        )

    def await_start(self):
        def is_running():
            statuses = get("pod", "client", "-n", self.namespace)["status"].get("containerStatuses", [])
            return statuses and "running" in statuses[0]["state"]

        eventually(lambda: time.sleep(1) or is_running(), "the client's pod", PATIENCE)

    def run(self, *command, stdin=""):
        target = "-n", self.namespace, "client", "--container=client"
        return kubectl("exec", "--stdin", *target, "--", *command, stdin=stdin, check=False)

    def update(self, server, *changes, flags=()):
        """What nsupdate says, which is nothing if it succeeds."""
        script = "\n".join([f"server {server}", f"zone {ZONE}", *changes, "send", ""])
        return self.run("nsupdate", "-v", *flags, stdin=script)

    def log(self, container):
        return kubectl("logs", "-n", self.namespace, "client", "--container", container)


def soon(check, what):
    return eventually(lambda: check() or time.sleep(1), what, PATIENCE)


def exchange(release, namespace, account, *flags):
    """The status with which the proxy answers a token of that ServiceAccount."""
    token = kubectl("create", "token", account, "-n", namespace, *flags).strip()
    address = release.get("pod", "-0")["status"]["podIP"]
    connection = http.client.HTTPConnection(address, 9530, timeout=60)
    connection.request("POST", "/v1/exchange", headers={"Authorization": f"Bearer {token}"})
    return connection.getresponse().status


def test_a_team_needs_one_grant_and_loses_access_with_it(namespace, new_namespace):
    team_a, team_b = new_namespace(), new_namespace()
    values, spec = guide("Give a team access", dns=namespace, team_a=team_a)
    [own] = values["config"]["grant"]
    other = own | {"identity": f"system:serviceaccount:{team_b}:*", "names": [f"*.b.{ZONE}"]}
    release = Release(namespace)

    def install(*grants):
        release.apply(QUICK | values | {"config": {"grant": grants}})
        release.sync()

    def add(name):
        change = f"update add {name}.{ZONE} 60 A 192.0.2.1"
        return pod.update(f"{release.name}.{namespace}.svc", change, flags=KEY_FLAGS)

    install(other)
    pod = Client(team_a, "app", spec, mounts=[KEY_MOUNT])
    release.await_rollout()
    server = release.get("pod", "-0")["metadata"]["uid"]
    soon(lambda: "403" in kubectl("logs", "-n", team_a, "client", "-c", "agent", check=False), "a refusal")

    install(other, own)
    pod.await_start()
    dns = release.service()
    assert add("www.a") == "" and dns.has("www.a")
    assert "REFUSED" in add("www.b") and not dns.has("www.b")
    assert get("secrets", "-n", team_a)["items"] == []
    assert exchange(release, team_a, "app", "--audience=tsig-proxy") == 201
    assert exchange(release, team_a, "app") == 401, "a token for the API server is not one for the proxy"
    assert exchange(release, namespace, "default", "--audience=tsig-proxy") == 403

    install(other)
    soon(lambda: exchange(release, team_a, "app", "--audience=tsig-proxy") == 403, "the grant's end")
    assert "update failed" in add("late.a") and not dns.has("late.a")
    assert exchange(release, team_b, "default", "--audience=tsig-proxy") == 201

    after = release.get("pod", "-0")
    statuses = after["status"]["initContainerStatuses"] + after["status"]["containerStatuses"]
    assert after["metadata"]["uid"] == server and not any(status["restartCount"] for status in statuses)
    logs = release.kubectl("logs", f"{release.name}-0") + pod.log("agent")
    assert f"system:serviceaccount:{team_a}:app" in logs and "eyJ" not in logs, "every token begins so"


def test_the_exchange_over_https(namespace, tmp_path):
    release, authority = Release(namespace), Authority(tmp_path)
    host = f"{release.name}-http.{namespace}.svc"
    certificate, key = authority.issue(host)
    release.kubectl("create", "secret", "tls", "dns-side-port-tls", "--cert", certificate, "--key", key)
    release.kubectl("create", "configmap", "dns-ca", f"--from-file=ca.crt={authority.cert}")
    access, spec = guide("Give a team access", dns=namespace, team_a=namespace)
    [tls] = guide("Encrypt the exchange")
    release.apply(QUICK | access | tls | {"config": access["config"] | tls["config"]})
    release.await_rollout()

    [agent] = spec["initContainers"]
    flags = " ".join(agent["args"]).replace("http://", "https://")
    agent["args"] = flags.replace("--allow-http", "--ca-file=/etc/dns-ca/ca.crt").split()
    agent["volumeMounts"].append({"name": "dns-ca", "mountPath": "/etc/dns-ca"})
    spec["volumes"].append({"name": "dns-ca", "configMap": {"name": "dns-ca"}})
    pod = Client(namespace, "app", spec, mounts=[KEY_MOUNT])
    pod.await_start()
    change = f"update add www.a.{ZONE} 60 A 192.0.2.1"
    assert pod.update(release.name, change, flags=KEY_FLAGS) == "" and release.service().has("www.a")


def test_the_examples_for_external_dns_and_cert_manager(namespace, new_namespace):
    namespaces = {"dns": namespace, "external_dns": new_namespace(), "cert_manager": new_namespace()}
    release = Release(namespace)
    release.apply(QUICK | example("values.yaml", **namespaces)[0])
    release.await_rollout()
    act_as_external_dns(release, namespaces["external_dns"], *example("external-dns.yaml", **namespaces))
    act_as_cert_manager(release, namespaces["cert_manager"], *example("cert-manager.yaml", **namespaces))


def act_as_external_dns(release, namespace, values):
    """Lists the zone and changes it over TCP, unsigned, at the address in the flags."""
    flags = dict(flag.partition("=")[::2] for flag in values["extraArgs"])
    assert flags.keys() >= {"--rfc2136-insecure", "--rfc2136-axfr"}
    host, port, zone = (flags[f"--rfc2136-{name}"] for name in ("host", "port", "zone"))
    spec = {"initContainers": values["initContainers"], "volumes": values["extraVolumes"]}
    pod = Client(namespace, values["serviceAccount"]["name"], spec)
    pod.await_start()

    def listing():
        return pod.run("dig", f"@{host}", "-p", port, zone, "AXFR")

    def change(verb, name):
        records = f"{name} 60 A 192.0.2.1", f"a-{name} 60 TXT heritage=external-dns"
        return pod.update(f"{host} {port}", *(f"update {verb} {record}" for record in records))

    name = f"shop{values['domainFilters'][0]}"
    soon(lambda: "ns1." in listing(), "a transfer")
    assert change("add", name) == "" and f"a-{name}" in listing()
    assert change("delete", name) == "" and name not in listing()
    assert "REFUSED" in change("add", f"www.{zone}") and not release.service().has("www")


def act_as_cert_manager(release, namespace, *objects):
    """Reads the secret for each challenge, and signs with the name and algorithm that the issuer has."""
    *agent, issuer = objects
    solver = issuer["spec"]["acme"]["solvers"][0]["dns01"]["rfc2136"]
    assert solver["nameserver"] == f"{release.name}.{release.namespace}.svc:53"
    [container] = agent[-1]["spec"]["template"]["spec"]["containers"]
    container["args"][container["args"].index("--lifetime=30m")] = "--lifetime=30s"
    apply(*agent, namespace=namespace)
    await_rollout(namespace, "deployment/dns-key")
    dns, reference = release.service(), solver["tsigSecretSecretRef"]

    def key():
        entry = get("secret", reference["name"], "-n", namespace).get("data", {}).get(reference["key"])
        algorithm = solver["tsigAlgorithm"].lower().replace("hmac", "hmac-")
        return entry and Key(solver["tsigKeyName"], algorithm, base64.b64decode(base64.b64decode(entry)))

    def challenge(key, name="shop.apps"):
        return nsupdate(
            dns, f"update add _acme-challenge.{name}.{ZONE} 60 TXT a", key=key, host=dns.host
        ).stdout

    keys = [soon(key, "the first key")]
    for _ in range(3):
        keys.append(soon(lambda: (new := key()) != keys[-1] and new, "a renewal"))
        assert challenge(keys[-2]) == "", "cert-manager's cache may still have the secret before"
        assert challenge(keys[-1]) == ""
    assert "NOTAUTH" in challenge(keys[0]) and "REFUSED" in challenge(keys[-1], "www")
    account = f"--as=system:serviceaccount:{namespace}:dns-key"
    for request in ("get", "secret/dns-key"), ("patch", "secret/other"), ("create", "secrets"):
        assert kubectl("auth", "can-i", *request, "-n", namespace, account, check=False).strip() == "no"


@pytest.fixture
def no_default_discovery():
    """As in a hardened cluster, ServiceAccounts may not read the cluster's public keys."""
    binding = get("clusterrolebinding", DISCOVERY_BINDING)
    kubectl("delete", "clusterrolebinding", DISCOVERY_BINDING)
    yield
    apply(binding | {"metadata": {"name": DISCOVERY_BINDING}})


def test_the_charts_own_role_is_enough_where_the_default_one_is_gone(namespace, no_default_discovery):
    release = Release(namespace)
    grant = {
        "issuer": "cluster",
        "identity": f"system:serviceaccount:{namespace}:default",
        "allow": ["update"],
    }

    def install(**identity):
        release.apply(
            QUICK | {"workloadIdentity": {"enabled": True, **identity}, "config": {"grant": [grant]}}
        )

    def status():
        return exchange(release, namespace, "default", "--audience=tsig-proxy")

    install()
    release.await_rollout()
    assert status() == 503 and "/openid/v1/jwks answers 403" in release.kubectl("logs", f"{release.name}-0")
    install(createClusterRole=True)
    soon(lambda: status() == 201, "a key")
    release.helm("uninstall")
