"""The chart's monitors, against the schemas of the Prometheus Operator's CRDs."""

import json
import os

import pytest
from lab.chart import NAME, render
from lab.process import run

VALIDATE = """
    import {readFileSync} from "node:fs";
    import * as kinds from "@kubernetes-models/prometheus-operator/monitoring.coreos.com/v1";
    const object = JSON.parse(readFileSync(0));
    new kinds[object.kind](object).validate();
"""


def validate(item):
    folder = os.environ["OPERATOR_SCHEMAS"]
    return run("node", "--input-type=module", "--eval", VALIDATE, stdin=json.dumps(item), cwd=folder)


@pytest.mark.parametrize("kind", ["ServiceMonitor", "PrometheusRule"])
@pytest.mark.parametrize("http", [{}, {"tls_cert_file": "a", "tls_key_file": "b"}])
def test_a_monitor_fits_its_schema(kind, http):
    enabled = {"enabled": True, "labels": {"release": "prometheus"}}
    item = render({"serviceMonitor": enabled, "prometheusRule": enabled, "config": {"http": http}})[
        kind, NAME
    ]
    assert (result := validate(item)).returncode == 0, result.stdout
    broken = item | {"spec": item["spec"] | {"groups": 1, "endpoints": 1}}
    assert "must be array" in validate(broken).stdout
