"""The crate, the program, the chart, the image's tags and the package have one version."""

import re
import tomllib

import yaml
from lab.chart import CHART, ROOT
from lab.process import run
from lab.servers import BINARY, cli

VERSION = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]


def test_the_program_and_the_chart_have_the_crates_version():
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    assert cli("--version").stdout.split() == ["tsig-proxy", VERSION]
    assert chart["version"] == chart["appVersion"] == VERSION


def test_the_package_has_the_crates_version(tmp_path):
    # Compressing a whole debug build as the package asks would take minutes.
    assert run("strip", "-o", tmp_path / "program", BINARY).returncode == 0
    env = {"OUT": str(tmp_path), "VERSION": "", "DPKG_DEB_COMPRESSOR_LEVEL": "1"}
    result = run(str(ROOT / "deploy/debian/build.sh"), tmp_path / "program", env=env)
    assert result.returncode == 0, result.stdout
    [package] = tmp_path.glob("tsig-proxy_*.deb")
    assert run("dpkg-deb", "--field", package, "Version").stdout.strip() == VERSION.replace("-", "~")


def test_every_tag_of_the_image_is_the_crates_version():
    files = [file for folder in ("deploy", "docs", "helm") for file in (ROOT / folder).rglob("*")]
    texts = [file.read_text(errors="replace") for file in [*files, *ROOT.glob("*.md")] if file.is_file()]
    assert {tag for text in texts for tag in re.findall(r"tsig-proxy:(\d+\.[\w.-]*\w)", text)} == {VERSION}


def test_the_changelog_begins_with_the_crates_version():
    assert re.search(r"(?m)^## (.*)", (ROOT / "CHANGELOG.md").read_text())[1] == VERSION
