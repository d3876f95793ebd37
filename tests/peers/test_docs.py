"""The manual agrees with the program."""

import re
from pathlib import Path

import pytest
import yaml
from lab.clients import ask, query
from lab.egress import toward
from lab.keys import CLIENT, UPSTREAM, Key
from lab.process import free_port, run
from lab.redis import ENCRYPTION_KEY
from lab.servers import TOKEN, Bind, Proxy, cli
from lab.tls import Authority

DOCS = Path(__file__).parents[2] / "docs"
PAGES = {page.name: page.read_text() for page in DOCS.glob("*.md")}
EVERY_PAGE = [*sorted(DOCS.glob("*.md")), *sorted(DOCS.parent.glob("*.md"))]
EXAMPLES = [
    example for page in EVERY_PAGE for example in re.findall(r"```toml\n(.*?)```", page.read_text(), re.S)
]


@pytest.mark.parametrize("example", EXAMPLES, ids=range(len(EXAMPLES)))
def test_every_configuration_example_is_valid(tmp_path, example):
    (tmp_path / "keys").write_text(UPSTREAM.statement + Key("site-a").statement)
    (tmp_path / "anchor.key").write_text("example.com. IN DNSKEY 257 3 15 " + ENCRYPTION_KEY)
    (tmp_path / "signers").mkdir()
    (tmp_path / "signers/host.key").write_text("host.example.com. IN KEY 512 3 15 " + ENCRYPTION_KEY)
    for name in ("token", "team-a.token", "on-call.token"):
        (tmp_path / name).write_text(TOKEN + name)
    for name in ("kek", "backup-key"):
        (tmp_path / name).write_text(ENCRYPTION_KEY)
    entry = f"addent -password -p DNS/ns1@R -k 1 -e aes256-cts\nsecret\nwkt {tmp_path}/dns.keytab\n"
    assert run("ktutil", stdin=entry).returncode == 0
    authority = Authority(tmp_path)
    for path, name in zip(
        [*authority.issue(), authority.cert], ["tls.crt", "tls.key", "ca.pem"], strict=True
    ):
        path.rename(tmp_path / name)
    (tmp_path / "c.toml").write_text(example)
    result = cli("check", "--config", tmp_path / "c.toml")
    assert result.returncode == 0 and "warning" not in result.stdout, result.stdout


@pytest.mark.parametrize("page", EVERY_PAGE, ids=lambda page: page.name)
def test_links_lead_somewhere_and_yaml_parses(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        text = (page.parent / (path or page.name)).read_text(errors="replace")
        headings = re.findall(r"(?m)^#+ (.*)", text)
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
        ]
    assert all(
        yaml.safe_load(example) for example in re.findall(r"```yaml\n(.*?)```", page.read_text(), re.S)
    )


def test_the_readme_lists_every_page():
    listing = (DOCS.parent / "README.md").read_text().split("## Documentation")[1]
    assert sorted(re.findall(r"\]\(docs/(.*?)\)", listing)) == sorted(PAGES)


def test_every_page_that_another_file_names_exists():
    files = [file for folder in ("src", "deploy", "helm") for file in (DOCS.parent / folder).rglob("*")]
    text = "".join(file.read_text(errors="replace") for file in files if file.is_file())
    named = set(re.findall(r"docs/([\w-]+\.md)", text))
    assert named and named <= set(PAGES)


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
