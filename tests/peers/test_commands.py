"""Commands that need no server."""

from lab import interface
from lab.servers import cli


def test_man_writes_a_page_with_every_flag_for_every_command(tmp_path):
    folder = tmp_path / "not" / "yet"
    result = cli("man", folder)
    assert result.returncode == 0, result.stdout
    pages = {page.name: page.read_text().replace("\\-", "-") for page in folder.iterdir()}
    helps = {"-".join(["tsig-proxy", *words]) + ".1": text for words, text in interface.commands()}
    assert "tsig-proxy-keys-add.1" in helps and pages.keys() == helps.keys()
    for name, text in helps.items():
        flags = dict(interface.flags(text))
        assert "--help" in flags
        assert [flag for flag in flags if f"\\fB{flag}\\fR" not in pages[name]] == [], name


def test_check_warns_of_an_empty_settings_file(tmp_path):
    file = tmp_path / "empty.toml"
    file.write_text("")
    result = cli("check", "--config", file)
    assert result.returncode == 0 and f"warning: {file}: the file is empty" in result.stdout, result.stdout
    file.write_text("# The defaults will do.\n")
    result = cli("check", "--config", file)
    assert result.returncode == 0 and "the file is empty" not in result.stdout, result.stdout
