"""The Helm chart, rendered and validated."""

import re
import shutil

import kubernetes_validate
import pytest
import yaml
from lab import chart
from lab.chart import CHART, NAME, ROOT, render

STATIC = [{"name": "example.test", "file": "@ 300 SOA ns1 h 1 1 1 1 1\n@ 300 NS ns1.elsewhere.\n"}]
MONITORED = {
    "serviceMonitor": {"enabled": True, "labels": {"release": "prom"}},
    "prometheusRule": {"enabled": True},
}
VARIANTS = {
    "default": {},
    "old cluster": {
        "nativeSidecar": False,
        "persistence": {"enabled": False},
        "service": {"type": "LoadBalancer"},
    },
    "replicas": {
        "replicas": 3,
        "zones": STATIC,
        "store": {"url": "redis://valkey:6379", "passwordSecret": "valkey"},
    },
    "kerberos": {"gss": {"keytabSecret": "keytab"}, "nodeSelector": {"a": "b"}, "podLabels": {"c": "d"}}
    | MONITORED,
    "own everything": {
        "keys": {"generate": [], "existingSecrets": ["a", "b"]},
        "upstreamKey": {"existingSecret": "c"},
        "adminToken": {"existingSecret": "d"},
        "zones": [],
        "server": {"image": "knot", "existingConfigMap": "e"},
        "clientAddress": {"mode": "proxy-v2-udp"},
    },
}


def pod_specs(objects):
    return [objects["StatefulSet", NAME]["spec"]["template"]["spec"], objects["Pod", f"{NAME}-test"]["spec"]]


def test_lint_and_versions():
    assert chart.lint() == []
    version = re.search(r'^version = "(.*)"', (ROOT / "Cargo.toml").read_text(), re.M)[1]
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == version


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_object_is_valid_and_restricted(variant):
    objects = render(VARIANTS[variant])
    for item in objects.values():
        if "coreos" not in item["apiVersion"]:
            for version in ("1.25" if variant == "old cluster" else "1.29", "1.35"):
                kubernetes_validate.validate(item, version, strict=True)
    for spec in pod_specs(objects):
        kinds = {kind for volume in spec.get("volumes", []) for kind in volume}
        assert kinds <= {"name", "configMap", "secret", "projected", "emptyDir"}
        for container in spec.get("initContainers", []) + spec["containers"]:
            security = container["securityContext"]
            assert (
                security["runAsNonRoot"]
                and security["runAsUser"]
                and not security["allowPrivilegeEscalation"]
            )
            assert (security["capabilities"], security["seccompProfile"]) == (
                {"drop": ["ALL"]},
                {"type": "RuntimeDefault"},
            )
            assert container["resources"]["limits"] and "subPath" not in str(container)


def test_only_the_proxy_can_be_reached():
    objects = render()
    rules = objects["NetworkPolicy", NAME]["spec"]["ingress"]
    targets = [port for name in (NAME, f"{NAME}-http") for port in objects["Service", name]["spec"]["ports"]]
    allowed = [(port["port"], port["protocol"]) for rule in rules for port in rule["ports"]]
    assert (
        allowed
        == [(port["targetPort"], port["protocol"]) for port in targets]
        == [(5300, "UDP"), (5300, "TCP"), (9530, "TCP")]
    )


def test_gss_brings_affinity_and_monitoring_finds_the_side_port():
    objects = render(VARIANTS["kerberos"])
    assert objects["Service", NAME]["spec"]["sessionAffinity"] == "ClientIP"
    assert "sessionAffinity" not in render()["Service", NAME]["spec"]
    wanted = objects["ServiceMonitor", NAME]["spec"]["selector"]["matchLabels"].items()
    assert [
        name
        for (kind, name), item in objects.items()
        if kind == "Service" and wanted <= item["metadata"]["labels"].items()
    ] == [f"{NAME}-http"]
    assert objects["PrometheusRule", NAME]["spec"] == yaml.safe_load(
        (ROOT / "deploy/monitoring/alerts.yaml").read_text()
    )


def test_an_upgrade_keeps_the_secrets_and_restarts_only_when_it_must(tmp_path):
    first, copy = render(), shutil.copytree(CHART, tmp_path / "chart")
    # Without a cluster `lookup` finds nothing, so a file stands in for it.
    (copy / "live.yaml").write_text(yaml.dump(first["Secret", f"{NAME}-secrets"]))
    template, lookup = copy / "templates/secrets.yaml", 'lookup "v1" "Secret" .Release.Namespace $name'
    template.write_text(template.read_text().replace(lookup, '.Files.Get "live.yaml" | fromYaml'))
    second = render(
        {
            "keys": {"generate": ["updater", "new"]},
            "config": {"grant": [{"identity": "new", "allow": ["update"]}]},
        },
        copy,
    )
    for name in ("secrets", "keys", "upstream"):
        key = "Secret", f"{NAME}-{name}"
        assert first[key]["data"].items() <= second[key]["data"].items() and render()[key] != first[key]
    assert (
        first["StatefulSet", NAME]
        == second["StatefulSet", NAME]
        != render({"config": {"workers": 2}})["StatefulSet", NAME]
    )


@pytest.mark.parametrize(
    "values, words",
    [
        ({"replicas": 2, "store": {"url": "redis://r"}}, "own writable copy of zone example.test"),
        ({"replicas": 2, "zones": STATIC}, "set store.url"),
        ({"store": {"passwordSecret": "a"}}, "no store.url"),
        ({"store": {"url": "redis://:password@r"}}, "url"),
        ({"clientAddress": {"mode": "proxy-v2"}}, "no PROXYv2"),
        ({"keys": {"generate": ["token"]}}, "cannot hold"),
        ({"server": {"port": 5300}}, "server.port"),
        ({"server": {"options": "a;", "files": {"named.conf": ""}}}, "server.options"),
        ({"config": {"upstream": {"address": "a"}}}, "config.upstream.address is set by the chart"),
        ({"config": {"listen": ["a"]}}, "config.listen is set by the chart"),
        ({"replica": 2}, "replica"),
        ({"config": {"grant": []}}, "every key could"),
        ({"clientAddress": {"mode": "proxy-v2-udp"}, "server": {"image": "a"}}, "for Knot"),
    ],
)
def test_contradictory_values_fail_with_a_message(values, words):
    with pytest.raises(chart.Refused, match=words):
        render(values)


def test_replicas_need_no_store_without_tkey_and_have_no_state_of_their_own():
    objects = render({"replicas": 2, "zones": STATIC, "config": {"tkey": {"modes": []}}})
    text = objects["ConfigMap", NAME]["data"]["tsig-proxy.toml"]
    assert "tkey.modes = []" in text and "state_dir" not in text
