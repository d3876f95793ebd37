"""Servers with a million zones, busy folders, and files that are built to take too much memory."""

import itertools
import time

import pytest
from lab import large
from lab.keys import CLIENT, Key
from lab.large import PatientProxy
from lab.load import meanwhile
from lab.process import eventually, run
from lab.servers import BINARY, Bind
from lab.tkey import accepts

MILLION = 1_000_000


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind)


def within_a_gigabyte(*args):
    return run("prlimit", f"--as={10**9}", BINARY, *args, timeout=600)


@pytest.mark.parametrize("layout", [large.in_one_file, large.in_views, large.in_many_files])
def test_a_million_zones_are_checked_served_and_reloaded(start, bind, tmp_path, layout):
    named_conf = layout(tmp_path, MILLION)
    with open(named_conf, "a") as file:
        last = 'zone "last" { type primary; rate-limit { responses-per-second 1; }; };'
        file.write(f"view last {{ {last} }};" if layout is large.in_views else last)
    proxy = start(PatientProxy, bind, f'upstream.named_conf = "{named_conf}"', keys=[])
    assert f"zones: {MILLION + 1}," in proxy.log and accepts(proxy, CLIENT)
    assert "too many zones" not in proxy.log, "zones that are alike are all compared"
    with open(named_conf, "a") as file:
        file.write(Key("added").statement)
    eventually(lambda: proxy.metric("reloads_total", result="success"), "the reload", 600)
    assert accepts(proxy, Key("added"))
    for command in "check", "doctor":
        result = within_a_gigabyte(command, "--config", proxy.config)
        assert result.returncode == 1 and "behind the proxy" in result.stdout, result.stdout[-1000:]


def test_a_million_zones_may_each_have_a_list_of_their_own(tmp_path):
    named_conf = large.in_one_file(tmp_path, MILLION, large.primary)
    result = within_a_gigabyte("check", "--intercept", "--named-conf", named_conf)
    assert result.returncode == 0 and f"zones: {MILLION}," in result.stdout, result.stdout


@pytest.mark.parametrize("workers", [1, 4])
def test_reloads_do_not_add_up_in_memory(start, bind, tmp_path, workers):
    settings = f'workers = {workers}\nupstream.named_conf = "{large.in_one_file(tmp_path, 90_000)}"'
    proxy = start(PatientProxy, bind, settings, keys=[])
    at_start = large.megabytes(proxy)
    for _ in range(5):
        proxy.reload()
    assert large.megabytes(proxy) < 2.2 * at_start


@pytest.mark.parametrize("pause", [1, 0.05])
def test_twenty_thousand_files_are_reloaded_while_more_arrive(start, bind, tmp_path, pause):
    named_conf, numbers = large.in_many_files(tmp_path, 20_000), itertools.count(20_000)
    proxy = start(PatientProxy, bind, f'upstream.named_conf = "{named_conf}"', keys=[])

    def add_zone():
        n = next(numbers)
        (tmp_path / f"zones/{n}.conf").write_text(large.secondary(n))
        (tmp_path / f"zones/{n - 20_000}.conf").unlink()
        time.sleep(pause)

    with meanwhile(add_zone):
        (tmp_path / "zones/key.conf").write_text(Key("added").statement)
        eventually(lambda: accepts(proxy, Key("added")), "the new key", 120)
        proxy.reload()
        assert proxy.metric("last_reload_successful")
        (tmp_path / "zones/key.conf").write_text("broken {")
        eventually(lambda: not proxy.metric("last_reload_successful"), "the refusal", 120)
        assert accepts(proxy, Key("added"))


@pytest.mark.parametrize(
    "statement, words",
    [("", "included over 1000 times"), ("a;", "words outside"), ("zone a { };", "zones and keys")],
)
def test_includes_that_multiply_are_refused(tmp_path, statement, words):
    for n in range(40):
        (tmp_path / str(n)).write_text(f'include "{n + 1}";' * 2)
    (tmp_path / "40").write_text(statement * 1000)
    result = within_a_gigabyte("check", "--named-conf", tmp_path / "0")
    assert result.returncode == 1 and words in result.stdout, result.stdout


def filled(size, head, item, tail=""):
    """`head`, then `item` with N counting up until the text has `size` octets, then `tail`."""
    count = size // len(item.replace("N", "0000000"))
    return head + "".join(item.replace("N", f"{n:07}") for n in range(count)) + tail


GRANT = '[[grant]]\nidentity = "kN"\nallow = ["update"]\n'
TOO_LARGE = "over 2000000 tokens or 100000 tables"
SETTINGS = {
    "grants": (15, "", GRANT, "", None),
    "grants and a syntax error": (15, "", GRANT, "=", "not valid TOML"),
    "a syntax error and grants": (15, "=\n", GRANT, "", "settings:1: not valid TOML"),
    "grants in two spellings": (15, "", GRANT, "[[ grant ]]", TOO_LARGE),
    "empty grants": (15, "", "[[grant]]\n", "", "and more, not shown"),
    "grants with long lists": (15, "", GRANT + f'zones = "{"a," * 100_000}"\n', "", None),
    "comments": (15, "", "# comment number N\n", "", None),
    "empty lines": (15, "", "\n", "", TOO_LARGE),
    "an array": (15, "listen = [", "1,", "]", TOO_LARGE),
    "an array just within the bound": (1.99, "listen = [", "1,", "]", "and more, not shown"),
    "the same in a grant": (1.99, "[[grant]]\nallow = [", "1,", "]", "and more, not shown"),
    "a list in a string": (15, 'listen = "', "1,", '"', TOO_LARGE),
    "inline tables": (15, "grant = [", "{a=1},", "]", TOO_LARGE),
    "tables and arrays within the bound": (
        0.89,
        f"a=[{'[1],' * 300_000}]\ngrant=[",
        "{a.b=1}  ,        ",
        "]",
        "and more",
    ),
    "sections": (15, "", "[[egress]]\n", "", TOO_LARGE),
    "dotted keys": (15, "", "kN.a.a.a.a.a.a.a=1\n", "", TOO_LARGE),
    "unknown settings": (4.9, "", "kN=1\n", "", "and more, not shown"),
    "a long name": (15, "", "a", " = 1", "unknown setting"),
    "a long name above many values": (1, "a" * MILLION + " = [", "1,", "]", "unknown setting"),
    "deep nesting": (1, "a = ", "[", "", "nest over 8 deep"),
    "many syntax errors": (1.9, "", "=\n", "", "not valid TOML"),
}
KEY_FILES = {
    "fields": (60, "hmac-sha256", ":", "", "expected algorithm:name:secret"),
    "members": (60, "{", '"a":1,', "}", None),
    "variables": (60, "", "A_=1 ", "", "no variable here"),
    "words of one value": (20, "A_=", "xxx ", "", "no variable here"),
    "controls": (60, "controls { ", "kN ", "; };", None),
    "errors": (60, "", "key k{};", "", "and more, not shown"),
}


def assert_outcome(result, error):
    assert result.returncode == (1 if error else 0), result.stdout[-1000:]
    assert (error or "") in result.stdout and len(result.stdout) < 100_000, result.stdout[:1000]


@pytest.mark.parametrize("name", SETTINGS)
def test_a_large_settings_file_is_loaded_or_refused(tmp_path, name):
    megabytes, *parts, error = SETTINGS[name]
    (tmp_path / "settings").write_text(filled(int(megabytes * MILLION), *parts))
    assert_outcome(within_a_gigabyte("check", "--config", tmp_path / "settings"), error)


@pytest.mark.parametrize("name", KEY_FILES)
def test_a_large_key_file_is_loaded_or_refused(tmp_path, name):
    megabytes, *parts, error = KEY_FILES[name]
    (tmp_path / "keys").write_text(filled(megabytes * MILLION, *parts))
    assert_outcome(within_a_gigabyte("check", "--keys", tmp_path / "keys"), error)


def test_a_large_file_of_public_keys_is_refused(tmp_path):
    (tmp_path / "public").write_text("a " * 30 * MILLION)
    (tmp_path / "settings").write_text('keys.public_files = ["public"]')
    assert_outcome(within_a_gigabyte("check", "--config", tmp_path / "settings"), "public:1: ")
