"""The files in deploy/, with the tools that read them."""

import json
import re
import urllib.parse
import urllib.request

import pytest
import yaml
from lab.chart import ROOT
from lab.clients import ask, query
from lab.egress import toward
from lab.keys import CLIENT, UPSTREAM
from lab.process import Server, eventually, free_port, program, run
from lab.servers import Bind, Proxy
from lab.tkey import Ecdh, accepts

MONITORING = ROOT / "deploy/monitoring"
ALERTS = yaml.safe_load((MONITORING / "alerts.yaml").read_text())["groups"][0]["rules"]


def succeeds(*command, **options):
    result = run(*command, **options)
    assert result.returncode == 0, result.stdout


def test_the_dockerfile_passes_its_linter():
    succeeds("hadolint", ROOT / "deploy/Dockerfile")


@pytest.mark.parametrize("name", ["tsig-proxy.service", "tsig-proxy-in-place.service"])
def test_a_unit_passes_its_linter(tmp_path, name):
    unit = tmp_path / name
    unit.write_text(
        (ROOT / "deploy" / unit.name).read_text().replace("/usr/local/bin/tsig-proxy", "/bin/true")
    )
    result = run("systemd-analyze", "verify", unit)
    assert result.returncode == 0 and unit.name not in result.stdout, result.stdout
    succeeds("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


class Prometheus(Server):
    def __init__(self, folder, target):
        super().__init__(folder)
        text = (MONITORING / "prometheus.yaml").read_text()
        text = (
            text.replace("9530", str(target)).replace("15s", "1s").replace("alerts", f"{MONITORING}/alerts")
        )
        (folder / "prometheus.yaml").write_text(text)

    def start(self):
        address = f"--web.listen-address=127.0.0.1:{self.port}"
        self.spawn(
            program("prometheus"), "--config.file=prometheus.yaml", "--storage.tsdb.path=data", address
        )
        self.await_log("ready to receive web requests")

    def query(self, expression):
        url = f"http://127.0.0.1:{self.port}/api/v1/query?{urllib.parse.urlencode({'query': expression})}"
        return json.load(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url))["data"][
            "result"
        ]


def test_prometheus_scrapes_all_that_the_dashboard_and_the_alerts_name(start):
    bind = start(Bind, keys=[UPSTREAM])
    egress = f'[[egress]]\nlisten = "127.0.0.1:{free_port()}"\n' + toward(bind)
    proxy = start(Proxy, bind, 'state_dir = "state"\n' + egress, resign=True)
    proxy.rotate(old := proxy.create("brief", expires_in="1d"))
    assert accepts(proxy, old) and accepts(proxy, Ecdh().run(proxy)) and ask(proxy, query(), CLIENT).answer
    succeeds("promtool", "check", "metrics", stdin=proxy.http("/metrics")[1])
    prometheus = start(Prometheus, proxy.http_port)
    eventually(lambda: prometheus.query("tsig_proxy_upstream_key_accepted"), "a scrape")

    panels = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
    for entry in ALERTS + [target for panel in panels for target in panel["targets"]]:
        expression = entry["expr"].replace("$instance", ".*").replace("$__rate_interval", "1m")
        prometheus.query(expression)
        # Only a proxy that intercepts has this series, and the tests of interception read it.
        if "tsig_proxy_intercept_active" in expression:
            continue
        series = re.search(r"\b(tsig_proxy_\w+|process_\w+|up)(\{.*?\})?", expression)[0]
        labels = prometheus.query(series)[0]["metric"].keys()
        assert {label for by in re.findall(r"by \((.*?)\)", expression) for label in by.split(", ")} <= labels
        for cause in re.findall(r"[\w.*]+", "".join(re.findall(r'cause=~"(.*?)"', expression))):
            assert prometheus.query(f'tsig_proxy_failures_total{{cause=~"{cause}"}}'), cause


# For each alert: a series, values that are fine, and values that are not.
SERIES = {
    "Down": ('up{job="tsig-proxy"}', "1x60", "0x60"),
    "UpstreamDown": ("tsig_proxy_upstream_up", "1x60", "0x60"),
    "NotIntercepting": ("tsig_proxy_intercept_active", "1x60", "0x60"),
    "UpstreamRejectsKey": ('tsig_proxy_upstream_key_accepted{key="k"}', "1x60", "0x60"),
    "SignatureFailures": ('tsig_proxy_failures_total{cause="wrong_secret"}', "0x30 3x30", "0+1x60"),
    "ClockSkew": ('tsig_proxy_failures_total{cause="upstream_clock_skew"}', "5x60", "0+1x60"),
    "KeyNearExpiry": ('tsig_proxy_key_expiration_timestamp_seconds{key="k"}', "999999x60", "86400x60"),
    "ReloadFailed": ("tsig_proxy_last_reload_successful", "1x60", "0x60"),
    "StoreDown": ("tsig_proxy_store_up", "1x60", "0x60"),
    "EgressDown": ('tsig_proxy_egress_up{egress="e"}', "1x60", "0x60"),
}


@pytest.mark.parametrize("alert", [rule["alert"] for rule in ALERTS])
def test_each_alert_fires_when_it_should_and_not_otherwise(tmp_path, alert):
    series, *values = SERIES[alert.removeprefix("TsigProxy")]
    firing = f'count(ALERTS{{alertname="{alert}", alertstate="firing"}}) or vector(0)'
    tests = [
        {
            "interval": "1m",
            "input_series": [{"series": series, "values": points}],
            "promql_expr_test": [{"expr": firing, "eval_time": "45m", "exp_samples": [{"value": count}]}],
        }
        for count, points in enumerate(values)
    ]
    (tmp_path / "test.yaml").write_text(
        yaml.dump({"rule_files": [f"{MONITORING}/alerts.yaml"], "tests": tests})
    )
    succeeds("promtool", "test", "rules", tmp_path / "test.yaml")
