"""The Helm chart, rendered and validated."""

import json
import re
import tomllib

import jsonschema
import kubernetes_validate
import pytest
import yaml
from lab import chart
from lab.chart import CHART, NAME, ROOT, render
from lab.releases import RELEASED

STATIC = [{"name": "example.test", "file": "@ 300 SOA ns1 h 1 1 1 1 1\n@ 300 NS ns1.elsewhere.\n"}]
MONITORED = {
    "serviceMonitor": {"enabled": True, "labels": {"release": "prom"}},
    "prometheusRule": {"enabled": True},
}
SECONDARIES = {"secondaries": {"replicas": 2}, "config": {"tkey": {"modes": []}}}
DIGEST = "sha256:" + "0123456789abcdef" * 4
SPREAD = {"maxSkew": 1, "topologyKey": "topology.kubernetes.io/zone", "whenUnsatisfiable": "DoNotSchedule"}
PLATFORM = SECONDARIES | {
    "secondaries": {"replicas": 2, "loadBalancerSourceRanges": ["198.51.100.0/24"]},
    "image": {"repository": "registry.test/proxy", "tag": "1", "digest": DIGEST},
    "priorityClassName": "dns",
    "topologySpreadConstraints": [SPREAD, SPREAD | {"topologyKey": "rack", "labelSelector": {}}],
    "service": {
        "type": "LoadBalancer",
        "clusterIP": "10.96.0.53",
        "loadBalancerSourceRanges": ["10.0.0.0/8"],
    },
    "proxyProtocol": {"from": ["private"], "serviceType": "NodePort"},
}
ALONE = {"server": {"enabled": False, "address": "ns1.example.test"}}
WORKLOADS = yaml.safe_load((CHART / "examples/values.yaml").read_text())
VARIANTS = {
    "workloads": WORKLOADS,
    "workloads with a role": SECONDARIES | {"workloadIdentity": {"enabled": True, "createClusterRole": True}},
    "alone": ALONE,
    "alone with replicas": {
        "server": {"enabled": False, "address": ["192.0.2.1", "192.0.2.2:5353"]},
        "replicas": 2,
        "store": {"url": "redis://valkey:6379"},
        "upstreamKey": {"name": ""},
        "persistence": {"enabled": False},
        "clientAddress": {"mode": "proxy-v2-udp"},
    },
    "platform": PLATFORM,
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
    "secondaries": SECONDARIES | {"networkPolicy": {"dnsFrom": [{"ipBlock": {"cidr": "10.0.0.0/8"}}]}},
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
    workloads = [item["spec"]["template"] for (kind, _), item in objects.items() if kind == "StatefulSet"]
    return [pod["spec"] for pod in [*workloads, objects["Pod", f"{NAME}-test"]]]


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


def test_with_existing_secrets_every_rendering_is_the_same():
    values = VARIANTS["own everything"]
    for store in ({}, {"store": {"url": "redis://r", "existingSecret": "f"}}):
        assert (objects := render(values | store)) == render(values | store)
        assert "Secret" not in {kind for kind, _ in objects}


def test_only_what_the_proxy_cannot_reload_restarts_the_pod():
    def pod(**values):
        return render({"upstreamKey": {"existingSecret": "a"}} | values)["StatefulSet", NAME]

    grant = {"grant": [{"identity": "new", "allow": ["update"]}], "issuer": [{"name": "ci"}]}
    assert pod() == pod(keys={"generate": ["updater", "new"]}, config=grant) != pod(config={"workers": 2})


def test_a_clients_secret_holds_its_own_key_and_nothing_else():
    objects = render({"keys": {"generate": ["updater", "External_DNS."], "copies": False}})
    secrets = {
        name.removeprefix(NAME): set(item["data"])
        for (kind, name), item in objects.items()
        if kind == "Secret"
    }
    entries = {"name", "algorithm", "secret", "tsig.key"}
    assert secrets == {
        "-key-updater": entries,
        "-key-external-dns": entries,
        "-loaded-keys": {"updater.key", "External_DNS..key"},
        "-upstream-key": {"secret"},
        "-admin": {"token"},
    }


@pytest.mark.parametrize("variant", ["alone", "alone with replicas"])
def test_the_proxy_alone_has_nothing_of_a_server(variant):
    objects = render(VARIANTS[variant])
    workload = objects["StatefulSet", NAME]["spec"]
    pod = workload["template"]["spec"]
    [proxy] = pod["containers"]
    assert proxy["name"] == "tsig-proxy" and "restartPolicy" not in proxy
    volumes = {volume["name"] for volume in pod["volumes"]}
    volumes |= {claim["metadata"]["name"] for claim in workload.get("volumeClaimTemplates", [])}
    containers = [proxy, *pod.get("initContainers", [])]
    assert volumes == {mount["name"] for container in containers for mount in container["volumeMounts"]}
    assert [name for kind, name in objects if kind == "ConfigMap"] == [NAME]
    settings = tomllib.loads(objects["ConfigMap", NAME]["data"]["tsig-proxy.toml"])
    assert settings["upstream"]["address"] == VARIANTS[variant]["server"]["address"]


def test_workload_identity_brings_no_role_and_only_the_proxy_has_a_token():
    objects = render(WORKLOADS)
    assert {kind for kind, _ in objects} - {kind for kind, _ in render()} == {"ServiceAccount"}
    pod = objects["StatefulSet", NAME]["spec"]["template"]["spec"]
    assert pod["serviceAccountName"] == NAME and not pod["automountServiceAccountToken"]
    [volume] = [volume["name"] for volume in pod["volumes"] if "serviceAccountToken" in str(volume)]
    containers = pod["initContainers"] + pod["containers"]
    assert [each["name"] for each in containers if volume in str(each["volumeMounts"])] == ["tsig-proxy"]


def test_the_clusters_issuer_joins_those_of_the_settings():
    ci = {"name": "ci", "url": "https://ci.example.test", "audience": "dns"}
    identity = {"enabled": True, "issuer": "here", "audience": "dns-2"}
    objects = render({"workloadIdentity": identity, "config": {"issuer": [ci]}})
    theirs, ours = tomllib.loads(objects["ConfigMap", NAME]["data"]["tsig-proxy.toml"])["issuer"]
    assert theirs == ci and (ours["name"], ours["audience"]) == ("here", "dns-2")


def test_the_values_for_eks_take_the_keys_from_the_clusters_public_issuer():
    page = (ROOT / "docs/kubernetes-workloads.md").read_text()
    values = yaml.safe_load(re.search(r"```yaml\n([^`]*oidc\.eks[^`]*)```", page)[1])
    values["config"]["grant"] = [{"issuer": "cluster", "identity": "system:*", "allow": ["update"]}]
    objects = render(values)
    [issuer] = tomllib.loads(objects["ConfigMap", NAME]["data"]["tsig-proxy.toml"])["issuer"]
    assert issuer.keys() == {"name", "url", "audience"} and ("Service", f"{NAME}-http") in objects


def test_the_usual_values_reach_each_pod():
    objects = render(PLATFORM)
    for name in (NAME, f"{NAME}-secondary"):
        workload = objects["StatefulSet", name]["spec"]
        pod = workload["template"]["spec"]
        assert pod["priorityClassName"] == "dns"
        assert [each["labelSelector"] for each in pod["topologySpreadConstraints"]] == [
            workload["selector"],
            {},
        ]
        assert {each["image"] for each in pod["initContainers"]} == {f"registry.test/proxy:1@{DIGEST}"}


def test_an_address_and_source_ranges_reach_only_their_services():
    def having(field):
        services = {
            name: item["spec"] for (kind, name), item in render(PLATFORM).items() if kind == "Service"
        }
        return {name: spec[field] for name, spec in services.items() if spec.get(field, "None") != "None"}

    assert having("clusterIP") == {NAME: "10.96.0.53"}
    assert having("loadBalancerSourceRanges") == {NAME: ["10.0.0.0/8"], f"{NAME}-query": ["198.51.100.0/24"]}


def test_a_keys_annotations_reach_its_own_secret_only():
    keys = {"generate": ["updater", "A.b"], "annotations": {"A.b": {"copy-to": "team-a", "owner": "a"}}}
    objects = render({"keys": keys, "secretAnnotations": {"owner": "dns"}})
    found = {
        name: item["metadata"]["annotations"] for (kind, name), item in objects.items() if kind == "Secret"
    }
    assert found.pop(f"{NAME}-key-a-b").items() >= keys["annotations"]["A.b"].items()
    assert len(found) == 7 and all(
        each["owner"] == "dns" and "copy-to" not in each for each in found.values()
    )


def test_an_extra_object_is_a_template_only_if_it_is_a_text():
    table = {
        "apiVersion": "v1",
        "kind": "ConfigMap",
        "metadata": {"name": "a"},
        "data": {"b": "{{ $labels }}"},
    }
    text = "apiVersion: v1\nkind: ServiceAccount\nmetadata:\n  name: {{ .Release.Name }}-extra"
    objects = render({"extraObjects": [table, text]})
    assert objects["ConfigMap", "a"] == table and ("ServiceAccount", "dns-extra") in objects


def nulls(values):
    for name, value in values.items():
        yield {name: None}
        if isinstance(value, dict):
            yield from ({name: inner} for inner in nulls(value))


def test_a_null_value_is_empty_or_gets_a_message():
    for values in nulls(yaml.safe_load((CHART / "values.yaml").read_text())):
        try:
            objects = render(values)
        except chart.Refused as refusal:
            assert re.search("cannot be null|with no config.grant", str(refusal)), values
            continue
        assert "<nil>" not in str(objects), values
        kubernetes_validate.validate(objects["StatefulSet", NAME], "1.35", strict=True)


@pytest.mark.parametrize("release", ["1dns", "dns.prod", "9-tsig-proxy", "a" * 51 + "-b"])
def test_every_service_has_a_valid_name(release):
    names = [name for kind, name in render(release=release) if kind == "Service"]
    assert len(names) == 2 and all(re.fullmatch(r"[a-z]([a-z0-9-]{0,61}[a-z0-9])?", name) for name in names)


def test_the_secondaries_are_apart_from_the_primary():
    objects = render(SECONDARIES)
    pods = {
        name: objects["StatefulSet", name]["spec"]["template"]["metadata"]["labels"]
        for name in (NAME, f"{NAME}-secondary")
    }
    for service, workload in ((NAME, NAME), (f"{NAME}-query", f"{NAME}-secondary")):
        selector = objects["Service", service]["spec"]["selector"].items()
        assert [name for name, labels in pods.items() if selector <= labels.items()] == [workload]


def test_settings_keep_their_types_and_beat_the_charts_defaults():
    config = {"limits": {"replay_entries": 2000000}, "upstream": {"fail_closed": False, "authorizes": True}}
    objects = render({"config": config, "clientAddress": {"mode": "intercept"}})
    settings = tomllib.loads(objects["ConfigMap", NAME]["data"]["tsig-proxy.toml"])
    assert repr(settings["limits"]) == repr(config["limits"])
    assert settings["upstream"].items() >= config["upstream"].items()


def test_tables_inside_a_section_reach_the_settings():
    tokens = [
        {"name": "a", "file": '/a "b"', "access": "write", "keys": ["a-*", "b"], "zones": []},
        {"name": "r"},
    ]
    objects = render({"config": {"http": {"token": tokens}}})
    settings = tomllib.loads(objects["ConfigMap", NAME]["data"]["tsig-proxy.toml"])
    assert settings["http"]["token"] == tokens and settings["http"]["token_file"]


@pytest.mark.parametrize(
    "config, word",
    [
        ({"grant": [{"identity": "a", "allow": ["update"], "name": ["a.test"]}]}, "name"),
        ({"grants": []}, "grants"),
        ({"upstream": {"timeuot": "1s"}}, "timeuot"),
        ({"upstream.timeuot": "1s"}, "upstream.timeuot"),
        ({"http": {"token": [{"name": "a", "key": ["a"]}]}}, "key"),
        ({"egress": [{"lifetme": "1h"}]}, "lifetme"),
    ],
)
def test_a_misspelt_setting_is_refused(config, word):
    with pytest.raises(chart.Refused, match=f"(?i)additional propert\\w+ '?{word}'? .*not allowed"):
        render({"config": config})


@pytest.mark.parametrize(
    "config",
    [
        {"log.level": "warn", "workers": "2", "unsigned": {"query": "private, 192.0.2.1"}},
        {"grant": [{"identity": "a", "allow": "update", "enforce": "false"}]},
        {"egress": None, "tkey": None, "limits": {}},
        {"egress": {}},
    ],
)
def test_the_schema_takes_every_form_that_the_proxy_takes(config):
    assert tomllib.loads(render({"config": config})["ConfigMap", NAME]["data"]["tsig-proxy.toml"])["grant"]


def test_the_schema_takes_every_released_setting():
    schema = json.loads((CHART / "values.schema.json").read_text())["properties"]["config"]
    files = list(RELEASED.glob("*/*.toml"))
    assert files
    for file in files:
        jsonschema.validate(tomllib.loads(file.read_text()), schema)


def test_alerts_link_to_the_docs_where_they_are():
    rules = render({"prometheusRule": {"enabled": True, "docsUrl": "https://example.test/tree/"}})[
        "PrometheusRule", NAME
    ]
    links = [
        rule["annotations"]["runbook_url"] for group in rules["spec"]["groups"] for rule in group["rules"]
    ]
    assert links and all(link.startswith("https://example.test/tree/docs/alerts.md#") for link in links)


@pytest.mark.parametrize(
    "values, words",
    [
        ({"replicas": 2, "store": {"url": "redis://r"}}, "own writable copy of zone example.test"),
        ({"replicas": 2, "zones": STATIC}, "set store.url"),
        ({"config": {"grant": [{"identity": "a", "allow": [], "zones": None}]}}, "setting zones in config"),
        (
            {"config": {"http": {"token": [{"name": "a", "keys": [None]}]}}},
            "http.token.keys in config",
        ),
        ({"store": {"passwordSecret": "a"}}, "no store.url"),
        ({"store": {"url": "redis://:password@r"}}, "url"),
        ({"clientAddress": {"mode": "proxy-v2"}, "server": {"image": "bind9:9.18"}}, "no PROXYv2"),
        ({"secondaries": {"replicas": 1}}, "set store.url"),
        (SECONDARIES | {"server": {"existingConfigMap": "a"}}, "generated named.conf"),
        (SECONDARIES | {"upstreamKey": {"name": ""}}, "upstreamKey.name"),
        ({"keys": {"generate": ["a.b", "A_b"]}}, "would have one name"),
        ({"keys": {"generate": ["token"]}}, "cannot hold"),
        ({"server": {"port": 5300}}, "server.port"),
        ({"server": {"options": "a;", "files": {"named.conf": ""}}}, "server.options"),
        ({"config": {"upstream": {"address": "a"}}}, "config.upstream.address is set by the chart"),
        ({"config": {"listen": ["a"]}}, "config.listen is set by the chart"),
        ({"replica": 2}, "replica"),
        (WORKLOADS | {"workloadIdentity": {}}, "a grant names the issuer cluster"),
        ({"workloadIdentity": {"createClusterRole": True}}, "needs workloadIdentity.enabled"),
        (WORKLOADS | {"config": {"issuer": [{"name": "cluster"}]}}, "two issuers have the name cluster"),
        (WORKLOADS | ALONE | {"replicas": 2, "config": {"tkey": {"modes": []}}}, "a key that a token buys"),
        ({"server": {"enabled": False}}, "set server.address"),
        ({"server": {"address": "192.0.2.1"}}, "set server.enabled: false"),
        (ALONE | SECONDARIES, "secondaries need the chart's own server"),
        (ALONE | {"clientAddress": {"mode": "intercept"}}, "needs the server in the pod"),
        ({"server": ALONE["server"] | {"options": "a;"}}, "server.options is for the chart's own server"),
        ({"image": {"digest": "0123"}}, "digest"),
        ({"extraObjects": [{"apiVersion": "v1"}]}, "kind"),
        ({"service": {"clusterIP": "None"}}, "service.clusterIP cannot be None"),
        ({"service": {"loadBalancerSourceRanges": ["10.0.0.0/8"]}}, "would limit nothing"),
        ({"keys": {"annotations": {"updatr": {"a": "b"}}}}, "updatr, which is not in keys.generate"),
        ({"secretAnnotations": {"helm.sh/hook": "test"}}, "for Helm and the chart to set"),
        ({"config": {"egress": {"listen": "a"}}}, "config.egress must be a list"),
        ({"config": {"http": {"token": {"name": "a"}}}}, "config.http.token must be a list"),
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
