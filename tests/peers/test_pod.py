"""The chart, the Kustomize patch and the Compose file, acted out in namespaces."""

import base64
import re
import shutil
import socket
import threading
from types import SimpleNamespace

import dns.query
import kubernetes_validate
import pytest
import yaml
from lab import netns, wire
from lab.chart import NAME, ROOT, index, render
from lab.clients import ask, dig, nsupdate, query
from lab.in_place import simple, soa_is_served, who_answers
from lab.kerberos import REALM, Kdc
from lab.keys import CLIENT, UPSTREAM, Key
from lab.load import meanwhile
from lab.netns import CLIENT_HOST, CLIENT_HOST6, SERVER, SERVER6, inside
from lab.pod import Container, Pod
from lab.process import eventually, run
from lab.recipes import Primary, Recipe
from lab.redis import Redis
from lab.servers import APEX, ZONE, Bind
from lab.tls import Authority, TlsPort

pytestmark = pytest.mark.root
DNS = SimpleNamespace(port=5300)


@pytest.fixture
def outside():
    with netns.two_hosts() as client:
        yield client


def secret(**entries):
    return {"data": {name: base64.b64encode(data).decode() for name, data in entries.items()}}


def install(start, folder, values, existing=()):
    objects = render(values) | dict(existing)
    workload = objects["StatefulSet", NAME]["spec"]
    claims = [claim["metadata"]["name"] for claim in workload.get("volumeClaimTemplates", [])]
    pod = Pod(start, folder, workload["template"]["spec"], objects, claims)
    pod.boot()
    generated = objects["Secret", f"{NAME}-secrets"]["data"]
    return pod, Key("updater", secret=base64.b64decode(base64.b64decode(generated["updater"])))


def update_and_transfer(outside, key, name="www"):
    with inside(outside):
        result = nsupdate(DNS, f"update add {name}.{ZONE} 60 A 192.0.2.1", key=key, host=SERVER)
        assert result.returncode == 0, result.stdout
        assert nsupdate(DNS, f"update add evil.{ZONE} 60 A 192.0.2.1", host=SERVER).returncode == 2
        zone = dig(DNS, ZONE, "AXFR", key=key, host=SERVER)
        assert f"{name}.{ZONE}" in zone and "evil" not in zone
        return zone


@pytest.mark.parametrize("native", [True, False])
def test_the_life_of_the_default_pod(outside, start, tmp_path, native):
    grants = [{"identity": "*", "allow": ["update", "transfer"]}]
    values = {"nativeSidecar": native, "shutdownDelaySeconds": 3}
    pod, key = install(
        start,
        tmp_path / "pod",
        values if native else values | {"config": {"grant": grants, "limits": {"replay_entries": 2000000}}},
    )
    update_and_transfer(outside, key)
    with inside(outside):
        with pytest.raises(ConnectionRefusedError):
            dns.query.tcp(query(), SERVER, port=5353)
        test = pod.objects["Pod", f"{NAME}-test"]["spec"]
        test["containers"][0]["env"] = [
            {"name": "SERVER", "value": SERVER},
            {"name": "PORT", "value": "5300"},
            {"name": "WAIT_SECONDS", "value": "0"},
        ]
        tester = Pod(start, tmp_path / "test", test, pod.objects)
        tester.run(test["containers"][0]).succeeds()

    sidecar = pod.named["tsig-proxy"][0]
    (made := pod.run(sidecar, "tsig-proxy keys add issued --allow update,transfer".split())).succeeds()
    issued = Key("issued", secret=base64.b64decode(re.search(r'secret "(.*)"', made.log)[1]))
    pod.objects["Secret", f"{NAME}-loaded-keys"] = secret(
        **{"new.key": (new := Key("updater")).statement.encode()}
    )
    pod.sync()
    pod.named["tsig-proxy"][1].await_log("reloaded")
    update_and_transfer(outside, new, "swapped")
    with inside(outside):
        assert tester.run(test["containers"][0]).process.wait(60) == 1, "`helm test` fails with the old key"

    # The Service goes on sending for a while after the kubelet has begun.
    def served(tcp):
        assert ask(DNS, query(), new, tcp, SERVER).answer

    stopping = threading.Thread(target=pod.stop)
    with inside(outside), meanwhile(lambda: served(False), lambda: served(True)) as counts:
        stopping.start()
        stopping.join(1)
    pod.named["tsig-proxy"][1].succeeds()
    assert pod.named["server"][1].process.poll() is None, "the server outlasts the proxy"
    stopping.join()
    assert min(counts) > 0 and [process.process.poll() for _, process in pod.named.values()] == [0, 0]

    pod.boot()
    assert f"swapped.{ZONE}" in update_and_transfer(outside, issued, "again")


def test_transparent_mode_shows_bind_9_18_its_clients(outside, start, tmp_path):
    options = f"querylog yes; allow-query {{ {CLIENT_HOST}; {CLIENT_HOST6}; }};"
    pod, key = install(
        start, tmp_path, {"clientAddress": {"mode": "transparent"}, "server": {"options": options}}
    )
    update_and_transfer(outside, key)
    for tcp in (False, True):
        assert not ask(DNS, query(), key, tcp).answer, "BIND's own ACL refuses localhost"
        with inside(outside):
            assert all(
                ask(DNS, query(), signer, tcp, host).answer
                for host in (SERVER, SERVER6)
                for signer in (key, None)
            )
    assert all(f" {client}#" in pod.named["server"][1].log for client in (CLIENT_HOST, CLIENT_HOST6))
    unprivileged = start(
        Container,
        ["tsig-proxy", "run", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"],
        65532,
        {},
        {"TSIG_PROXY_UPSTREAM__CLIENT_ADDRESS": "transparent"},
    )
    assert unprivileged.process.wait(20) == 1 and "NET_ADMIN" in unprivileged.log


def test_existing_secrets_an_own_named_conf_a_keytab_and_a_store(outside, start, tmp_path):
    kdc, redis = start(Kdc), start(Redis, "requirepass hunter2")
    conf = f"""options {{ directory "/var/cache/bind"; pid-file none; session-keyfile none; recursion no;
        dnssec-validation no; notify no; listen-on port 5353 {{ 127.0.0.1; }}; listen-on-v6 {{ none; }}; }};
        controls {{ }};
        zone "{ZONE}" {{ type primary; file "{ZONE}.zone"; allow-update {{ localhost; }}; }};"""
    values = {
        "keys": {"existingSecrets": ["mine"]},
        "upstreamKey": {"name": ""},
        "server": {"files": {"named.conf": conf}},
        "zones": [{"name": ZONE, "dynamic": True, "file": APEX}],
        "gss": {"keytabSecret": "keytab"},
        "store": {"url": f"redis://127.0.0.1:{redis.port}", "passwordSecret": "redis"},
        "config": {
            "grant": [
                {"identity": name, "allow": ["update", "transfer"]} for name in (CLIENT.name, f"*@{REALM}")
            ]
        },
    }
    existing = {
        ("Secret", "mine"): secret(a=CLIENT.line.encode()),
        ("Secret", "keytab"): secret(**{"dns.keytab": kdc.keytab.read_bytes()}),
        ("Secret", "redis"): secret(password=b"hunter2"),
    }
    pod, _ = install(start, tmp_path, values, existing)
    result = nsupdate(DNS, f"update add gss.{ZONE} 60 A 192.0.2.1", args=["-g"], env=kdc.login("alice"))
    assert result.returncode == 0 and f"gss.{ZONE}" in update_and_transfer(outside, CLIENT)
    pod.run(pod.named["tsig-proxy"][0], "tsig-proxy keys add shared".split()).succeeds()


def in_parts(key):
    """A Secret in the shape that the chart gives a key's."""
    return secret(name=key.name.encode(), algorithm=key.algorithm.encode(), secret=key.base64.encode())


def test_the_proxy_alone_as_the_manual_says(outside, start, tmp_path):
    values = yaml.safe_load(Recipe("A server outside the cluster", page="kubernetes.md").example("yaml"))
    bind = start(Primary)
    values["server"]["address"] = f"127.0.0.1:{bind.port}"
    pod, key = install(start, tmp_path / "pod", values, {("Secret", "dns-upstream-key"): in_parts(UPSTREAM)})
    update_and_transfer(outside, key)
    assert bind.contents() == {"www A"} and list(pod.named) == ["tsig-proxy"]
    test = pod.objects["Pod", f"{NAME}-test"]["spec"]
    test["containers"][0]["env"] = [
        {"name": name, "value": value}
        for name, value in dict(SERVER=SERVER, PORT=5300, WAIT_SECONDS=0).items()
    ]
    (tester := Pod(start, tmp_path / "test", test, pod.objects).run(test["containers"][0])).succeeds()
    assert tester.log.count("status: NOERROR") == 2


def test_secrets_in_the_charts_own_shape_load_and_rotate(outside, start, tmp_path):
    values = {
        "keys": {"existingSecrets": ["mine"]},
        "upstreamKey": {"existingSecret": "upstream"},
        "config": {"grant": [{"identity": CLIENT.name, "allow": ["update", "transfer"]}]},
    }
    existing = {("Secret", "mine"): in_parts(CLIENT), ("Secret", "upstream"): in_parts(UPSTREAM)}
    pod, _ = install(start, tmp_path, values, existing)
    update_and_transfer(outside, CLIENT)
    pod.objects["Secret", "mine"] = in_parts(new := Key(CLIENT.name, "hmac-sha512", b"n" * 64))
    pod.sync()
    pod.named["tsig-proxy"][1].await_log("reloaded")
    update_and_transfer(outside, new, "rotated")
    assert nsupdate(DNS, f"update add old.{ZONE} 60 A 192.0.2.1", key=CLIENT).returncode == 2

    seed = pod.spec["initContainers"][0]
    pod.objects["Secret", "upstream"] = secret(**{"upstream.key": new.statement.encode()})
    pod.sync()
    pod.run(seed).succeeds()
    assert (pod.volumes["upstream-key"] / "upstream.key").read_text() == new.statement
    pod.objects["Secret", "upstream"] = secret(name=b"a", secret=UPSTREAM.base64.encode())
    pod.sync()
    assert (failed := pod.run(seed)).process.wait(20) == 1 and "nor the entry algorithm" in failed.log


def test_a_token_with_limits_comes_from_a_secret_as_the_manual_says(outside, start, tmp_path):
    manual = (ROOT / "docs/kubernetes.md").read_text()
    values = yaml.safe_load(re.search(r"## Tokens with limits.*?```yaml(.*?)```", manual, re.S)[1])
    pod, _ = install(start, tmp_path, values, {("Secret", "dns-tokens"): secret(**{"team-a": b"a" * 32})})

    def add(name):
        command = f"tsig-proxy keys add {name} --url 127.0.0.1:9530 --token-file /etc/tokens/team-a"
        return pod.run(pod.named["tsig-proxy"][0], command.split())

    add("team-a-web").succeeds()
    assert (refused := add("team-b-web")).process.wait(20) == 1 and "403" in refused.log


def kustomize(tmp_path, patch, server, volumes=()):
    """The pod of a Deployment with one container, after `patch`."""
    labels = {"app": "bind"}
    template = {"metadata": {"labels": labels}, "spec": {"containers": [server], "volumes": list(volumes)}}
    workload = {
        "apiVersion": "apps/v1",
        "kind": "Deployment",
        "metadata": {"name": "bind"},
        "spec": {"selector": {"matchLabels": labels}, "template": template},
    }
    (tmp_path / "bind.yaml").write_text(yaml.dump(workload))
    shutil.copy(ROOT / "deploy/kustomize" / patch, tmp_path)
    # The older spelling of `patches`, for Debian's kubectl.
    (tmp_path / "kustomization.yaml").write_text(f"resources: [bind.yaml]\npatchesStrategicMerge: [{patch}]")
    patched = index(filter(None, yaml.safe_load_all(run("kubectl", "kustomize", tmp_path).stdout)))[
        "Deployment", "bind"
    ]
    kubernetes_validate.validate(patched, "1.29", strict=True)
    spec = patched["spec"]["template"]["spec"]
    assert spec["containers"] == [server]
    return spec


def test_the_kustomize_patch_for_in_place(site, start, tmp_path):
    server = {
        "name": "bind",
        "image": "bind",
        "command": ["named", "-g", "-n", "1", "-c", "/etc/bind/named.conf"],
        "securityContext": {"runAsUser": 101, "capabilities": {"drop": ["ALL"]}},
        "volumeMounts": [
            {"name": "config", "mountPath": "/etc/bind"},
            {"name": "cache", "mountPath": "/var/cache/bind"},
        ],
    }
    volumes = [{"name": "config", "configMap": {"name": "bind"}}, {"name": "cache", "emptyDir": {}}]
    spec = kustomize(tmp_path, "in-place.yaml", server, volumes)
    spec["securityContext"] = {"fsGroup": 101}
    files = simple()
    files["named.conf"] = (
        files["named.conf"].replace("@FOLDER@", "/var/cache/bind").replace("zone.db", "/etc/bind/zone.db")
    )
    # Container runtimes let any user bind port 53.
    netns.sysctl("ipv4/ip_unprivileged_port_start", 0)
    pod = Pod(start, tmp_path / "pod", spec, {("ConfigMap", "bind"): {"data": files}})
    pod.boot()
    for tcp in (False, True):
        assert who_answers(site, tcp=tcp) == "proxy" and soa_is_served(site, CLIENT, tcp=tcp)
    assert wire.rcode(site.ask(wire.message([wire.question(ZONE, 252)]), tcp=True)) == wire.REFUSED
    pod.stop()


def test_the_kustomize_patch_for_a_gate(outside, start, tmp_path):
    spec = kustomize(tmp_path, "sidecar.yaml", {"name": "bind", "image": "bind"})
    pod = Pod(start, tmp_path / "pod", spec, {("Secret", "tsig-proxy-keys"): secret(a=CLIENT.line.encode())})
    pod.run(spec["initContainers"][0]).await_log("listening")
    start(Bind, port=53)
    update_and_transfer(outside, CLIENT)


def test_the_compose_file(outside, start, tmp_path):
    folder = ROOT / "deploy/compose"
    shutil.chown(tmp_path, 65532)
    for name, service in yaml.safe_load((folder / "compose.yaml").read_text())["services"].items():
        command = [
            word.replace("$$", "$") for word in service.get("entrypoint", ["tsig-proxy"]) + service["command"]
        ]
        volumes = [volume.split(":") for volume in service.get("volumes", [])]
        mounts = {
            path: (tmp_path if source == "data" else folder / source, bool(ro))
            for source, path, *ro in volumes
        }
        container = start(Container, command, service["user"].split(":")[0], mounts)
        container.succeeds() if name == "init" else container.await_log("listening" if volumes else "")
    eventually(lambda: ask(DNS, query(), tcp=True).answer, "BIND")
    key = Key(
        "updater",
        secret=base64.b64decode(re.search(r'secret "(.*)"', (tmp_path / "updater.key").read_text())[1]),
    )
    update_and_transfer(outside, key)


@pytest.mark.parametrize("mode", ["none", "intercept"])
def test_the_chart_takes_tls_and_proxy_headers_at_its_services_ports(outside, start, tmp_path, mode):
    tls = TlsPort(Authority(tmp_path))
    values = {
        "tls": {"existingSecret": "certificate"},
        "proxyProtocol": {"from": [CLIENT_HOST]},
        "clientAddress": {"mode": mode},
    }
    pair = secret(**{"tls.crt": tls.cert.read_bytes(), "tls.key": tls.key.read_bytes()})
    _, key = install(start, tmp_path / "pod", values, {("Secret", "certificate"): pair})
    objects = render(values)
    for item in objects.values():
        kubernetes_validate.validate(item, "1.34", strict=True)
    direct, proxied = (
        {port["name"]: SimpleNamespace(port=port["targetPort"]) for port in service["spec"]["ports"]}
        for service in (objects["Service", NAME], objects["Service", f"{NAME}-proxied"])
    )
    allowed = {port["port"] for port in objects["NetworkPolicy", NAME]["spec"]["ingress"][0]["ports"]}
    assert allowed == {target.port for target in [*direct.values(), *proxied.values()]}

    header, question = wire.proxy_header("192.0.2.9"), wire.message([wire.question(ZONE)])
    with inside(outside):
        assert "ns1." in dig(direct["tls"], *tls.flags, ZONE, "AXFR", key=key, host=SERVER)
        sock = socket.create_connection((SERVER, proxied["tls"].port), 10)
        sock.sendall(header)
        assert wire.records(tls.ask(question, sock=sock))[0].rdtype == 6
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.settimeout(10)
            sock.sendto(header + question, (SERVER, proxied["dns-udp"].port))
            assert wire.records(sock.recv(512))[0].rdtype == 6
