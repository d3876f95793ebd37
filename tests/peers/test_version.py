"""The crate, the program, the chart, the image's tags and the package have one version."""

import re
import tomllib
from pathlib import Path

import yaml
from lab.chart import CHART, ROOT
from lab.process import run
from lab.servers import BINARY, cli

VERSION = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]


def test_the_program_and_the_chart_have_the_crates_version():
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    assert cli("--version").stdout.split() == ["tsig-proxy", VERSION]
    assert chart["version"] == chart["appVersion"] == VERSION


def without_build_essential(folder):
    """A view of dpkg's database, as on a host that has a compiler but not that package."""
    folder.mkdir()
    for entry in Path("/var/lib/dpkg").iterdir():
        (folder / entry.name).symlink_to(entry)
    packages = (folder / "status").read_text().split("\n\n")
    (folder / "status").unlink()
    (folder / "status").write_text(
        "\n\n".join(it for it in packages if "Package: build-essential\n" not in it)
    )
    return str(folder)


def test_the_package_builds_without_build_essential_and_has_the_crates_version(tmp_path):
    # Compressing a whole debug build as the package asks would take minutes.
    assert run("strip", "-o", tmp_path / "program", BINARY).returncode == 0
    env = {"OUT": str(tmp_path), "VERSION": "", "DPKG_DEB_COMPRESSOR_LEVEL": "1"}
    env["DPKG_ADMINDIR"] = without_build_essential(tmp_path / "dpkg")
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
