"""The files in deploy/, with the tools that read them."""

import json
import re
import time
import urllib.parse
import urllib.request

import pytest
import yaml
from lab.chart import ROOT
from lab.clients import ask, query
from lab.egress import toward
from lab.keys import CLIENT, UPSTREAM
from lab.process import Server, eventually, free_port, program, run
from lab.redis import Redis
from lab.servers import Bind, Proxy
from lab.tkey import Ecdh, accepts
from lab.tls import Authority, TlsPort

MONITORING = ROOT / "deploy/monitoring"
ALERTS = yaml.safe_load((MONITORING / "alerts.yaml").read_text())["groups"][0]["rules"]


def succeeds(*command, **options):
    result = run(*command, **options)
    assert result.returncode == 0, result.stdout


def test_the_dockerfile_passes_its_linter():
    succeeds("hadolint", ROOT / "deploy/Dockerfile")


@pytest.mark.parametrize(
    "name, exposure",
    # The agent runs as root.
    [("tsig-proxy.service", 20), ("tsig-proxy-in-place.service", 20), ("tsig-proxy-agent@.service", 35)],
)
def test_a_unit_passes_its_linter(tmp_path, name, exposure):
    unit = tmp_path / name
    unit.write_text(
        (ROOT / "deploy" / unit.name).read_text().replace("/usr/local/bin/tsig-proxy", "/bin/true")
    )
    result = run("systemd-analyze", "verify", unit)
    assert result.returncode == 0 and unit.name not in result.stdout, result.stdout
    succeeds("systemd-analyze", "security", "--offline=true", f"--threshold={exposure}", unit)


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


def test_prometheus_scrapes_all_that_the_dashboard_and_the_alerts_name(start, tmp_path):
    bind = start(Bind, keys=[UPSTREAM])
    egress = f'[[egress]]\nlisten = "127.0.0.1:{free_port()}"\n' + toward(bind)
    tls = TlsPort(Authority(tmp_path)).settings
    proxy = start(Proxy, bind, 'state_dir = "state"\n' + tls + egress, resign=True)
    proxy.rotate(old := proxy.create("brief", expires_in="1d"))
    assert accepts(proxy, old) and accepts(proxy, Ecdh().run(proxy)) and ask(proxy, query(), CLIENT).answer
    succeeds("promtool", "check", "metrics", stdin=proxy.http("/metrics")[1])
    prometheus = start(Prometheus, proxy.http_port)
    eventually(lambda: prometheus.query("tsig_proxy_upstream_key_accepted"), "a scrape")

    panels = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
    for entry in ALERTS + [target for panel in panels for target in panel["targets"]]:
        expression = entry["expr"].replace("$instance", ".*").replace("$__rate_interval", "1m")
        prometheus.query(expression)
        # Only a proxy that intercepts has these series, and the tests of interception read them.
        if "tsig_proxy_intercept_" in expression:
            continue
        series = re.search(r"\b(tsig_proxy_\w+|process_\w+|up)(\{.*?\})?", expression)[0]
        labels = prometheus.query(series)[0]["metric"].keys()
        grouped = {label for by in re.findall(r"by \((.*?)\)", expression) for label in by.split(", ")}
        # The Prometheus Operator adds these two.
        assert grouped - {"namespace", "service"} <= labels
        for cause in re.findall(r"[\w.*]+", "|".join(re.findall(r'cause=~"(.*?)"', expression))):
            assert prometheus.query(f'tsig_proxy_failures_total{{cause=~"{cause}"}}'), cause


# A history has one value for each 15 s of 90 minutes. Its faults begin after 20 minutes.
STEPS = range(360)
UP = 'up{job="tsig-proxy"}'


def lasting(seconds):
    return [0 <= step * 15 - 1200 < seconds for step in STEPS]


def recurring(seconds, every):
    return [step >= 80 and (step - 80) * 15 % every < seconds for step in STEPS]


NEVER, ONCE, BRIEF, FOR_GOOD = lasting(0), lasting(15), lasting(90), lasting(9999)
FLAPPING = recurring(45, every=60)


def gauge(faults, good=1, bad=0):
    return [bad if fault else good for fault in faults]


def counter(faults, by=1):
    return [by * sum(faults[: step + 1]) for step in STEPS]


def target(faults):
    """The `up` of a target that is not there during the faults."""
    return [("_" if faults[step - 1] else "stale") if faults[step] else 1 for step in STEPS]


def outages(series):
    quiet = [{series: gauge(faults)} for faults in (NEVER, ONCE, BRIEF, recurring(15, every=1800))]
    return quiet, [{series: gauge(faults)} for faults in (FOR_GOOD, FLAPPING)]


def errors(series):
    quiet = [{series: counter(faults, by=100)} for faults in (NEVER, ONCE, lasting(300))]
    return quiet, [{series: counter(faults)} for faults in (FOR_GOOD, recurring(15, every=900))]


def refusals(series, begins_with_burst=False):
    quiet = [counter(NEVER), counter(ONCE, by=3)]
    firing = [[0] * 330 + [42] * 30, counter(FOR_GOOD), counter(recurring(15, every=900))]
    firing += [["_"] * 330 + [42] * 30] if begins_with_burst else []
    return [[{series: history} for history in histories] for histories in (quiet, firing)]


def expiring(at, lifetime):
    return {
        'tsig_proxy_key_expiration_timestamp_seconds{key="k"}': gauge(NEVER, good=at),
        'tsig_proxy_key_lifetime_seconds{key="k"}': gauge(NEVER, good=lifetime),
    }


def two_installations(faults):
    return {
        'up{job="tsig-proxy", namespace="a"}': target(NEVER),
        'up{job="tsig-proxy", namespace="b"}': target(faults),
    }


def requests(faults, failed):
    return {
        'tsig_proxy_requests_total{outcome="forwarded"}': counter([True for _ in STEPS], by=100),
        'tsig_proxy_requests_total{outcome="failed"}': counter(faults, by=failed),
    }


STARTED = 'process_start_time_seconds{job="tsig-proxy"}'
UNREAD = "tsig_proxy_named_conf_unread_parts"
CERTIFICATE = "tsig_proxy_tls_certificate_expiration_timestamp_seconds"
RELOADED, STORE_ERRORS = "tsig_proxy_last_reload_successful", "tsig_proxy_store_errors_total"
BLOCKED = "tsig_proxy_intercept_blocked_paths"
REVOKED = 'tsig_proxy_failures_total{job="tsig-proxy", cause="revoked_key"}'
REPLACED_POD = {
    'up{job="tsig-proxy", instance="old"}': target(FOR_GOOD),
    'up{job="tsig-proxy", instance="new"}': ["_"] * 84 + [0] * 4 + [1] * 272,
}
# For each alert: the histories in which it never fires, and those in which it fires at the end.
HISTORIES = {
    "Absent": (
        [{UP: target(BRIEF)}, {UP: gauge(FOR_GOOD)}, two_installations(BRIEF), REPLACED_POD],
        [
            {'up{job="other"}': gauge(NEVER)},
            {UP: target(FOR_GOOD)},
            two_installations([False] * 300 + [True] * 60),
        ],
    ),
    "Down": ([*outages(UP)[0], REPLACED_POD], outages(UP)[1]),
    "Restarting": ([{STARTED: counter(lasting(30))}], [{STARTED: counter(recurring(15, every=120))}]),
    "UpstreamDown": outages("tsig_proxy_upstream_up"),
    "NotIntercepting": outages("tsig_proxy_intercept_active"),
    "PathBlocked": ([{BLOCKED: gauge(BRIEF, good=0, bad=2)}], [{BLOCKED: gauge(FOR_GOOD, good=0, bad=2)}]),
    "UpstreamRejectsKey": outages('tsig_proxy_upstream_key_accepted{key="k"}'),
    "RequestsFailing": ([requests(BRIEF, 1000), requests(FOR_GOOD, 1)], [requests(FOR_GOOD, 10)]),
    "SignatureFailures": errors('tsig_proxy_failures_total{cause="wrong_secret"}'),
    "RevokedKeyUsed": (
        [
            {REVOKED: counter(NEVER), STARTED: gauge(NEVER, good=0)},
            {REVOKED: [7] * 360, STARTED: [-9999] * 360},
        ],
        [
            {REVOKED: [0] * 355 + [1] * 5},
            {REVOKED: [7] * 130 + [8] * 230},
            # The request comes before the first scrape of a new proxy, or of one that has restarted.
            {REVOKED: ["_"] * 330 + [1] * 30, STARTED: ["_"] * 330 + [4940] * 30},
            {REVOKED: [1] * 360, STARTED: [-9999] * 330 + [4940] * 30},
        ],
    ),
    "ClientRefused": refusals('tsig_proxy_identity_requests_total{identity="k", outcome="refused"}', True),
    "ServerRefuses": refusals('tsig_proxy_failures_total{cause="server_refused"}'),
    "ClockSkew": errors('tsig_proxy_failures_total{cause="upstream_clock_skew"}'),
    "KeyNearExpiry": (
        [expiring(999999, 90 * 86400), expiring(3600, 3600), expiring(86400, 7 * 86400)],
        [expiring(86400, 90 * 86400)],
    ),
    "CertificateNearExpiry": (
        [{CERTIFICATE: gauge(NEVER, good=999999)}],
        [{CERTIFICATE: gauge(NEVER, good=86400)}, {CERTIFICATE: gauge(NEVER, good=1)}],
    ),
    "ReloadFailed": ([{RELOADED: gauge(BRIEF)}], [{RELOADED: gauge(FOR_GOOD)}]),
    "NamedConfUnread": ([{UNREAD: gauge(BRIEF, good=0, bad=1)}], [{UNREAD: gauge(FOR_GOOD, good=0, bad=1)}]),
    "StoreDown": (
        [*outages("tsig_proxy_store_up")[0], {STORE_ERRORS: counter(ONCE)}, {STORE_ERRORS: counter(BRIEF)}],
        [*outages("tsig_proxy_store_up")[1], {STORE_ERRORS: counter(FOR_GOOD)}],
    ),
    "StoreErrors": errors(STORE_ERRORS),
    "EgressDown": outages('tsig_proxy_egress_up{egress="e"}'),
}


def check_alerts(folder, selector, quiet=(), firing=()):
    alerts = f'ALERTS{{{selector}, alertstate="firing"}}'
    cases = [(history, f"last_over_time({alerts}[2h])", 0) for history in quiet]
    cases += [(history, alerts, 1) for history in firing]
    tests = [
        {
            "name": f"history {number}",
            "interval": "15s",
            "input_series": [
                {"series": series, "values": " ".join(map(str, values))} for series, values in history.items()
            ],
            "promql_expr_test": [
                {
                    "expr": f"count({found}) or vector(0)",
                    "eval_time": "89m",
                    "exp_samples": [{"value": count}],
                }
            ],
        }
        for number, (history, found, count) in enumerate(cases)
    ]
    (folder / "test.yaml").write_text(
        yaml.dump({"rule_files": [f"{MONITORING}/alerts.yaml"], "evaluation_interval": "15s", "tests": tests})
    )
    succeeds("promtool", "test", "rules", folder / "test.yaml")


@pytest.mark.parametrize("alert", [rule["alert"] for rule in ALERTS])
def test_each_alert_fires_when_it_should_and_not_on_a_blip(tmp_path, alert):
    check_alerts(tmp_path, f'alertname="{alert}"', *HISTORIES[alert.removeprefix("TsigProxy")])


def test_every_alert_links_to_its_own_section():
    sections = re.findall(r"(?m)^### (TsigProxy\w+)$", (ROOT / "docs/alerts.md").read_text())
    assert sections == [rule["alert"] for rule in ALERTS] == [f"TsigProxy{name}" for name in HISTORIES]
    for rule in ALERTS:
        assert rule["annotations"]["runbook_url"] == f"docs/alerts.md#{rule['alert'].lower()}"


def test_a_dropped_redis_connection_fires_nothing_and_a_dead_redis_pages(start, tmp_path):
    redis = start(Redis)
    proxy = start(Proxy, start(Bind), redis.settings)

    def scrape():
        return {name: proxy.metric(name) for name in ("store_up", "store_errors_total")}

    def history(*scrapes):
        """The first scrape stands for 20 minutes, and the last one until the end."""
        scrapes = [scrapes[0]] * 80 + list(scrapes) + [scrapes[-1]] * (280 - len(scrapes))
        return {f"tsig_proxy_{name}": [each[name] for each in scrapes] for name in scrapes[0]}

    eventually(lambda: proxy.metric("store_up"), "the store")
    before = scrape()
    assert redis("CLIENT", "KILL", "TYPE", "normal") + redis("CLIENT", "KILL", "TYPE", "pubsub")
    eventually(lambda: scrape()["store_errors_total"] > before["store_errors_total"], "an error")
    eventually(lambda: proxy.metric("store_up"), "a new connection")
    proxy.create("afterwards")
    time.sleep(1)
    after = scrape()
    time.sleep(2)
    assert scrape() == after
    # At worst, a scrape falls in the moment before the proxy connects again.
    blips = [history(before, after), history(before, after | {"store_up": 0}, after)]
    check_alerts(tmp_path, 'alertname=~"TsigProxyStore.*"', quiet=blips)

    redis.kill()
    eventually(lambda: not proxy.metric("store_up"), "the outage")
    check_alerts(tmp_path, 'alertname="TsigProxyStoreDown"', firing=[history(after, scrape())])
