"""The manual agrees with the program."""

import re
from pathlib import Path

import pytest
import yaml
from lab.clients import ask, query
from lab.egress import toward
from lab.in_place import simple, write_files
from lab.interface import leads_somewhere, links
from lab.keys import CLIENT, UPSTREAM, Key
from lab.process import free_port, run
from lab.recipes import BOTH_MODES, GATE, IN_PLACE, Recipe
from lab.redis import ENCRYPTION_KEY
from lab.servers import TOKEN, Bind, Proxy, cli
from lab.tls import Authority

DOCS = Path(__file__).parents[2] / "docs"
PAGES = {page.name: page.read_text() for page in DOCS.glob("*.md")}
# These pages only lead on, for the sake of links that were released.
POINTERS = {"kubernetes-secrets.md"}
EVERY_PAGE = [*sorted(DOCS.glob("*.md")), *sorted(DOCS.parent.glob("*.md"))]
# An example must be valid in both modes, unless its page is about one of them.
MODES_OF_PAGE = {"in-place.md": [IN_PLACE], "settings.md": [IN_PLACE], "gate.md": [GATE]}
EXAMPLES = [
    pytest.param(example, mode, id=f"{page.stem}-{number}-{mode}")
    for page in EVERY_PAGE
    for number, example in enumerate(re.findall(r"```toml\n(.*?)```", page.read_text(), re.S))
    for mode in MODES_OF_PAGE.get(page.name, [IN_PLACE, GATE])
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It holds the files that the examples name."""
    folder = tmp_path_factory.mktemp("examples")
    servers_keys = [UPSTREAM, Key("team-view")]
    (folder / "keys").write_text(
        "".join(key.statement for key in [*servers_keys, Key("site-a"), Key("local")])
    )
    write_files(folder, simple(keys=[*servers_keys, Key("updater")]))
    (folder / "anchor.key").write_text("example.com. IN DNSKEY 257 3 15 " + ENCRYPTION_KEY)
    (folder / "signers").mkdir()
    (folder / "signers/host.key").write_text("host.example.com. IN KEY 512 3 15 " + ENCRYPTION_KEY)
    for name in ("token", "team-a.token", "on-call.token"):
        (folder / name).write_text(TOKEN + name)
    for name in ("kek", "backup-key"):
        (folder / name).write_text(ENCRYPTION_KEY)
    entry = f"addent -password -p DNS/ns1@R -k 1 -e aes256-cts\nsecret\nwkt {folder}/dns.keytab\n"
    assert run("ktutil", stdin=entry).returncode == 0
    authority = Authority(folder)
    for path, name in zip(
        [*authority.issue(), authority.cert], ["tls.crt", "tls.key", "ca.pem"], strict=True
    ):
        path.rename(folder / name)
    return folder


def with_example(folder, example, mode, *command):
    (folder / "c.toml").write_text(example)
    flags = ["--named-conf", folder / "named.conf", "--intercept"]
    if mode == GATE:
        flags = ["--keys", folder / "keys"] if "upstream" in example else []
    return cli(*command, "--config", folder / "c.toml", *flags)


@pytest.mark.parametrize("example, mode", EXAMPLES)
def test_every_configuration_example_is_valid(folder, example, mode):
    result = with_example(folder, example, mode, "check")
    # An example does not bring the keys that its grants name.
    warnings = [line for line in re.findall("warning.*", result.stdout) if ": grant.identity: " not in line]
    assert result.returncode == 0 and not warnings, result.stdout


@BOTH_MODES
def test_queries_go_under_the_upstream_keys_that_the_table_shows(folder, mode):
    section = Recipe("Which upstream key signs", page="access.md")
    settings = f'upstream.key = "{UPSTREAM.name}"\n{section.example("toml")}'
    rows = re.findall(r"(?m)^\| `(\S+)` \| `(\S+)` \| (?:goes under `(\S+)`|is refused)", section.text)
    assert len(rows) == 4
    for name, address, key in rows:
        request = "explain", "--identity", "team", "--from", address, "query", name
        result = with_example(folder, settings, mode, *request)
        assert result.returncode == (0 if key else 1), result.stdout
        used = "".join(re.findall(r"(?m)^upstream key: (.*)", result.stdout))
        assert used == key.replace("upstream.key", UPSTREAM.name), result.stdout


@pytest.mark.parametrize("page", EVERY_PAGE, ids=lambda page: page.name)
def test_links_lead_somewhere_and_yaml_parses(page):
    found = re.findall(r"\]\(([^)]*)\)", page.read_text())
    found = [page.name + link if link.startswith("#") else link for link in found]
    assert [link for link in found if not leads_somewhere(page.parent, link)] == []
    assert all(
        yaml.safe_load(example) for example in re.findall(r"```yaml\n(.*?)```", page.read_text(), re.S)
    )


def test_the_readme_lists_every_page():
    listing = (DOCS.parent / "README.md").read_text().split("## Documentation")[1]
    assert sorted(re.findall(r"\]\(docs/(.*?)\)", listing)) == sorted(PAGES.keys() - POINTERS)


def test_every_page_that_another_file_names_exists():
    sources = "".join(file.read_text() for file in (DOCS.parent / "src").rglob("*.rs"))
    named = [*links(DOCS.parent), *re.findall(r"docs/[\w-]+\.md(?:#[\w-]+)?", sources)]
    assert named and [link for link in named if not leads_somewhere(DOCS.parent, link)] == []


def test_every_metric_and_cause_is_documented(start):
    egress = f'[[egress]]\nlisten = "127.0.0.1:{free_port()}"\n' + toward(
        bind := start(Bind, keys=[UPSTREAM])
    )
    proxy = start(Proxy, bind, egress, resign=True)
    ask(proxy, query(), CLIENT)
    metrics = proxy.http("/metrics")[1]
    names = re.findall(r"^# TYPE tsig_proxy_(\w+)", metrics, re.M) + re.findall(r'cause="(\w+)"', metrics)
    assert len(names) > 40
    assert [name for name in names if f"`{name}`" not in PAGES["operations.md"]] == []
