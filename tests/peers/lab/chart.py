"""Helm's own engine: the program if there is one, and otherwise its library."""

import json
import shutil
from pathlib import Path

import yaml

from .process import run

ROOT = Path(__file__).parents[3]
CHART = ROOT / "helm" / "tsig-proxy"
NAME = "dns-tsig-proxy"


class Refused(Exception):
    pass


def lint():
    if shutil.which("helm"):
        result = run("helm", "lint", "--strict", CHART)
        return [result.stdout] if result.returncode else []
    import helm_python

    report = helm_python.lint(CHART, strict=True)
    return [message for message in report["messages"] or [] if message["severity"] > 1]


def render(values=None, chart=CHART, release="dns"):
    """The objects of a release, by kind and name."""
    if shutil.which("helm"):
        result = run(
            "helm", "template", release, chart, "-n", "infra", "-f", "-", stdin=json.dumps(values or {})
        )
        if result.returncode:
            raise Refused(result.stdout)
        texts = [result.stdout]
    else:
        import helm_python

        try:
            with helm_python.Chart.load(chart) as loaded:
                loaded.validate_schema(values)
                files = loaded.render(values, name=release, namespace="infra")
        except helm_python.HelmError as error:
            raise Refused(str(error)) from None
        texts = [text for path, text in files.items() if path.endswith(".yaml")]
    return index(item for text in texts for item in yaml.safe_load_all(text) if item)


def index(objects):
    return {(item["kind"], item["metadata"]["name"]): item for item in objects}
