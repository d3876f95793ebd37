"""The status page, in Chromium. With SCREENSHOTS set to a folder, the pictures are kept there."""

import contextlib
import os
import re
import threading
from pathlib import Path

import dns.name
import pytest
from lab import tokens, wire
from lab.clients import addition, ask, nsupdate, query
from lab.in_place import Interceptor, Named, simple
from lab.keys import CLIENT, UPSTREAM, Key
from lab.netns import SERVER, STRANGER
from lab.process import Server, eventually, program
from lab.redis import Redis
from lab.servers import TOKEN, ZONE, Bind, Proxy, cli
from lab.sig0 import Pair
from lab.tkey import Ecdh
from playwright.sync_api import expect, sync_playwright

MARKUP = "<img/src=x/onerror=alert(1)>"
ESCAPED = r"\060img/src\061x/onerror\061alert\0401\041\062"
SETTINGS = f"""state_dir = "state"
tkey.domain = "keys.{ZONE}"
[[grant]]
identity = "{CLIENT.name}"
allow = ["update", "tkey"]
zones = ["{ZONE}"]
names = ["*.apps.{ZONE}"]
"""

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def launch():
    with sync_playwright() as playwright:
        yield lambda *wrapper: playwright.chromium.launch(
            executable_path=wrapper[0] if wrapper else program("chromium"), args=["--disable-quic"]
        )


@pytest.fixture(scope="module")
def shared_browser(launch):
    return launch()


@pytest.fixture
def browser(request, launch, shared_browser, tmp_path):
    """A test with a site gets a browser of its own, on the site's server."""
    if "site" not in request.fixturenames:
        yield shared_browser
        return
    request.getfixturevalue("site")
    namespace = f"/proc/{os.getpid()}/task/{threading.get_native_id()}/ns/net"
    wrapper = tmp_path / "chromium"
    wrapper.write_text(f'#!/bin/sh\nexec nsenter --net={namespace} {program("chromium")} "$@"\n')
    wrapper.chmod(0o755)
    with contextlib.closing(launch(wrapper)) as browser:
        yield browser


@pytest.fixture
def bind(start):
    return start(Bind, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}")


class ProxyInItsFolder(Proxy):
    """The page then shows no path of the test's."""

    def start(self):
        self.spawn(self.binary, "run", "--config", self.config.name)
        self.await_log("listening")
        if self.ready:
            self.await_ready()


@pytest.fixture
def proxy(start, bind):
    return start(ProxyInItsFolder, bind, SETTINGS + tokens.SETTINGS, resign=True, files=tokens.FILES)


@pytest.fixture
def visit(browser):
    """Opens a proxy's page. Nothing may go wrong in it, and it may talk only to that proxy."""
    pages, faults = [], []

    def visit(proxy, token=TOKEN, **options):
        page = browser.new_page(**{"viewport": {"width": 1280, "height": 900}} | options)
        base = f"http://127.0.0.1:{proxy.http_port}/"
        page.on("dialog", faults.append)
        page.on("pageerror", faults.append)
        page.on("request", lambda request: request.url.startswith(base) or faults.append(request.url))
        page.on("console", lambda line: "Failed to load resource" in line.text or faults.append(line.text))
        page.goto(base)
        pages.append(page)
        if token:
            sign_in(page, token)
            expect(page.get_by_role("heading", name="Keys", exact=True)).to_be_visible()
        return page

    yield visit
    for page in pages:
        page.context.close()
    assert not faults


def sign_in(page, token):
    expect(page.get_by_label("Admin token")).to_be_focused()
    page.keyboard.type(token)
    page.keyboard.press("Enter")


def photograph(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}.png", full_page=True)


def test_the_page_holds_no_data_and_has_a_strict_policy(proxy, visit):
    response = proxy.request("GET", "/")
    policy = response.getheader("Content-Security-Policy")
    assert "default-src 'none'" in policy and "unsafe" not in policy and CLIENT.name not in response.text
    page = visit(proxy, token=None)
    sign_in(page, "wrong-é")
    expect(page.get_by_role("alert")).to_have_text("The proxy does not accept this token.")
    photograph(page, "sign-in")
    sign_in(page, tokens.secret("reader"))
    expect(page.locator("#key-rows")).to_contain_text(CLIENT.name)
    assert page.context.storage_state() == {"cookies": [], "origins": []} and "secret" not in page.url
    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_label("Admin token")).to_be_empty()
    assert CLIENT.name not in page.content()


def test_names_that_are_markup_stay_text(proxy, visit):
    key = proxy.create(MARKUP, grants=[{"allow": ["update"], "names": [f"{MARKUP}.test"]}])
    ask(proxy, addition(dns.name.Name([MARKUP.encode()]), zone=ZONE), Key(MARKUP, secret=key.secret))
    proxy.explains("name_not_granted")
    page = visit(proxy)
    expect(page.locator("#key-rows")).to_contain_text(ESCAPED)
    expect(page.locator("#failure-rows")).to_contain_text(f"no grant covers name {ESCAPED}.{ZONE}")
    # A Kerberos principal keeps its angle brackets, where a name escapes them.
    page.locator("#explain").get_by_label("Key or principal").fill(f"{MARKUP}@REALM")
    page.locator("#explain").get_by_label("Zone").fill(ZONE)
    page.keyboard.press("Enter")
    expect(page.locator("#explanation")).to_contain_text(f"by {MARKUP}@REALM")
    assert page.locator("img").count() == 0
    photograph(page, "markup")


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_the_person_on_call_finds_a_cause_and_its_cure_by_keyboard(proxy, visit, scheme):
    certbot = proxy.create("certbot", grants=[{"allow": ["update"], "types": ["TXT"]}], expires_in="3d")
    proxy.rotate(proxy.create("external-dns", expires_in="90d"))
    Ecdh(name="pc-17").run(proxy)
    page = visit(proxy, tokens.secret("reader"), color_scheme=scheme)
    expect(page.locator("#failure-rows")).to_have_text("No request has failed.")
    # The screenshots get a minute of history.
    for second in range(60 if "SCREENSHOTS" in os.environ else 1):
        for _ in range(40 + second % 17 * 5):
            ask(proxy, query(), CLIENT)
        if second % 23 == 0:
            ask(proxy, addition("www"), certbot)
        page.wait_for_timeout(800)
    wire.udp(proxy, wire.Chain(Key("external-dns")).sign(addition("a").to_wire()))
    ask(proxy, addition("www"), CLIENT)

    row = page.locator("#failure-rows tr").first
    expect(row).to_contain_text("name_not_granted")
    expect(row).to_contain_text("Add the name to the grant's names")
    expect(page.locator("#checks .good")).to_have_count(4)
    for title in "Requests", "Failures":
        expect(page.get_by_role("img", name=title)).to_have_accessible_name(re.compile(r"peak (0\.|[1-9])"))
    expect(page.locator("#key-rows tr", has_text="certbot")).to_contain_text("in 3 days")
    expect(page.locator("#key-rows tr", has_text="certbot")).to_contain_text("ago")

    for text in None, None, CLIENT.name, None, ZONE, f"www.{ZONE}", "A":
        page.keyboard.press("Tab")
        page.keyboard.type(text or "")
    page.keyboard.press("Enter")
    expect(page.locator("#explanation")).to_contain_text(f"Nearest grant: {proxy.config.name}:")
    brightness = int(
        page.locator("body").evaluate("it => getComputedStyle(it).backgroundColor")[4:].split(",")[0]
    )
    assert (brightness < 128) == (scheme == "dark")
    photograph(page, scheme)
    page.set_viewport_size({"width": 380, "height": 800})
    assert page.locator("html").evaluate("it => it.scrollWidth") == 380
    photograph(page, f"{scheme}-narrow")


def test_an_outage_shows_and_old_data_is_marked(proxy, bind, visit):
    page = visit(proxy)
    bind.kill()
    expect(page.locator(".faulty", has_text="server")).to_contain_text("cannot be reached")
    expect(page).to_have_title("Problem: tsig-proxy")
    photograph(page, "outage")
    proxy.kill()
    expect(page.get_by_role("alert")).to_contain_text("The proxy does not answer. What you see is from 20")
    (proxy.folder / "token").write_text(tokens.secret("another"))
    proxy.ready = False
    proxy.start()
    expect(page.get_by_role("alert")).to_have_text("The proxy no longer accepts this token.")


def test_a_team_sees_only_its_own(proxy, visit):
    proxy.create("team-a-web")
    page = visit(proxy, tokens.secret("team-a-reader"))
    expect(page.locator("#key-rows code")).to_have_text(["team-a-web"])
    expect(page.locator("#charts h2")).to_contain_text(["of all clients, not only yours"] * 2)
    page.locator("#explain").get_by_label("Key or principal").fill(CLIENT.name)
    page.get_by_label("Operation").select_option("tkey")
    page.get_by_role("button", name="Explain").click()
    expect(page.locator("#explanation")).to_have_text("identity: it is not among the token's keys")
    expect(page.locator("#explain").get_by_label("Key or principal")).to_have_attribute(
        "aria-invalid", "true"
    )


def test_100_000_keys_are_paged_and_searched(start, bind, visit):
    many = "".join(Key(f"host-{number:06}").statement for number in range(100_000))
    page = visit(start(Proxy, bind, 'keys.files = ["many"]', files={"many": many}))
    rows = page.locator("#key-rows tr")
    expect(rows).to_have_count(50)
    rows.last.scroll_into_view_if_needed()
    page.get_by_role("button", name="Next", exact=True).press("Enter")
    expect(rows.first).to_contain_text("host-000050")
    expect(rows.first).to_be_in_viewport()
    expect(page.locator("#key-range")).to_have_text("51 to 100 of 100,000")
    page.get_by_label("Search").fill("T-09999")
    expect(rows).to_have_count(10)
    expect(rows.last).to_contain_text("host-099999")
    page.get_by_label("Search").fill("host-099999.")
    expect(page.locator("#key-range")).to_have_text("1 to 1 of 1")


def test_signers_are_listed_and_a_phone_shows_a_name_with_its_expiry(start, bind, visit, tmp_path):
    pairs = [Pair(tmp_path, "signer.test", algorithm) for algorithm in ("ED25519", "ECDSAP256SHA256")]
    files = [str(pair.public_file) for pair in pairs]
    proxy = start(Proxy, bind, f'state_dir = "state"\nkeys.public_files = {files}')
    proxy.create(name := f"a-rather-long-name.of-a-client.{ZONE}", expires_in="1h")
    proxy.create("zulu")
    wire.udp(proxy, pairs[0].chain().sign(query().to_wire()))
    listed = [
        (key["source"], key["algorithm"], bool(key["last_used"]))
        for key in proxy.listing("limit=1&signers=true")
    ]
    assert sorted(listed[2:4]) == [("sig0", "ecdsap256sha256", False), ("sig0", "ed25519", True)]
    assert (len(listed), len(proxy.listing())) == (5, 3)
    assert proxy.api("GET", "/keys/signer.test")["source"] == "sig0"

    page = visit(proxy, viewport={"width": 360, "height": 740})
    row = page.locator("#key-rows tr", has_text=name)
    row.scroll_into_view_if_needed()
    for part in row.locator("code"), row.locator("time"):
        expect(part).to_be_in_viewport(ratio=1)
    expect(row.locator("time.bad")).to_have_count(0)
    photograph(page, "phone-keys")
    page.get_by_label("Source").select_option("sig0")
    expect(page.locator("#key-rows code")).to_have_text(["signer.test"] * 2)


def test_old_data_never_looks_current(proxy, bind, visit):
    page = visit(proxy, viewport={"width": 1280, "height": 500})
    page.get_by_label("Pause").check()
    expect(page.get_by_role("alert")).to_contain_text("Paused. What you see is from 20")
    expect(page).to_have_title("Paused: tsig-proxy")
    page.get_by_role("button", name="Sign out").click()
    sign_in(page, TOKEN)
    expect(page.get_by_label("Pause")).to_be_visible()
    expect(page.get_by_label("Pause")).not_to_be_checked()
    expect(page).to_have_title("tsig-proxy")

    # Without a display, Chromium hides no tab.
    page.evaluate("Object.defineProperty(document, 'hidden', {value: true})")
    page.locator("#key-rows").scroll_into_view_if_needed()
    proxy.kill()
    expect(page).to_have_title("Problem: tsig-proxy")
    expect(page.get_by_role("heading", level=1)).not_to_be_in_viewport()
    expect(page.get_by_role("alert")).to_be_in_viewport(ratio=1)
    photograph(page, "scrolled-outage")


def explanation(page, key, name=f"www.{ZONE}", rdtype="A", address=STRANGER):
    fields = {"identity": key.name, "zone": ZONE, "name": name, "type": rdtype, "from": address}
    for field, text in fields.items():
        page.locator(f"#explain-form [name={field}]").fill(text)
    page.get_by_role("button", name="Explain").click()
    expect(page.locator("#explanation")).not_to_be_empty()
    return page.locator("#explanation").inner_text()


def test_the_form_answers_only_the_question_that_it_shows(proxy, visit):
    for _ in range(200):
        ask(proxy, addition("www"), CLIENT)
    page = visit(proxy)
    expect(page.locator("#failure-rows")).to_contain_text("200 times")
    copied = page.locator("#failure-rows td:nth-child(2) .muted").inner_text()
    assert "from 127.0.0.1" in explanation(page, CLIENT, f"a.apps.{ZONE}", address=copied)
    expect(page.locator("#explanation .good")).to_have_text("Allowed")
    page.get_by_label("TLS").check()
    expect(page.locator("#explanation")).to_be_empty()
    assert explanation(page, CLIENT, rdtype="").startswith("Give the record's type")
    page.get_by_label("Delete").check()
    assert "deletion of every type" in explanation(page, CLIENT, rdtype="")


@pytest.mark.root
@pytest.mark.parametrize("deployment", ["in place", "two replicas"])
def test_the_form_agrees_with_nsupdate_before_and_after_a_restart(site, start, visit, deployment):
    named = start(Named, simple(keys=[CLIENT, UPSTREAM]))
    grant = '[[grant]]\nidentity = "*"\nallow = ["update"]\n'
    if deployment == "in place":
        proxies = [start(Interceptor, named, f'state_dir = "s"\nupstream.key = "{UPSTREAM.name}"\n{grant}')]
        entry, passes = Server(None, 53), "Left to the server"
    else:
        settings = start(Redis).settings + grant
        proxies = [start(Proxy, named, settings, resign=True, listen=["[::]"]) for _ in range(2)]
        entry, passes = proxies[-1], "Allowed"
    maker, asked = proxies[0], proxies[-1]
    good, revoked = maker.create("good", grants=[]), maker.create("revoked", grants=[])
    expired = maker.create("expired", grants=[], expires_in="1s")
    maker.revoke(revoked)
    eventually(lambda: len(asked.listing("source=api")) == 1, "the keys to end")
    page = visit(asked)
    for round in range(2):
        for key in good, CLIENT, revoked, expired, Key("missing"):
            name = f"{key.name}-{round}.{ZONE}"
            said = explanation(page, key, name)
            with site.clients():
                result = nsupdate(entry, f"update add {name} 60 A 192.0.2.1", key=key, host=SERVER)
            works = key in (good, CLIENT)
            assert (result.returncode == 0) == bool(named.records(name, "A")) == works, result.stdout
            assert said.startswith(passes if works else "Refused"), said
            if not works:
                latest = asked.api("GET", "/failures")["failures"][0]
                assert "BADKEY" in result.stdout and f"Cause: {latest['cause']}," in said
        photograph(page, f"{deployment}-{round}")
        for proxy in proxies:
            proxy.restart()
    for address in "127.0.0.1", SERVER, "fe80::1":
        said = explanation(page, CLIENT, address=address)
        assert said.startswith("Not intercepted" if deployment == "in place" else "Allowed"), said
    photograph(page, f"{deployment}-local")


def test_a_keys_use_its_suggestion_its_trial_and_its_revocation_show(proxy, visit):
    grants = [{"allow": ["update"]}, {"allow": ["update"], "types": ["TXT"], "enforce": False}]
    certbot, old = proxy.create("certbot", grants=grants), proxy.create("old-scripts")
    for host in "www", "shop":
        assert ask(proxy, addition(f"_acme-challenge.{host}", "TXT", "x"), certbot).rcode() == 0
    assert ask(proxy, addition(dns.name.Name([MARKUP.encode()]), "HINFO", "a b"), certbot).rcode() == 0
    assert cli("keys", "revoke", "--config", proxy.config, old.name).returncode == 0
    page = visit(proxy, tokens.secret("reader"))
    expect(page.locator("#trial-rows")).to_contain_text("type_not_granted")
    expect(page.locator("#failure-rows")).to_have_text("No request has failed.")
    expect(page.locator("#key-rows tr", has_text=old.name)).to_contain_text("revoked")
    for label, text in ("Key or principal", "certbot"), ("Zone", ZONE), ("Name", f"a.{ZONE}"), ("Type", "A"):
        page.locator("#explain").get_by_label(label, exact=True).fill(text)
    page.keyboard.press("Enter")
    expect(page.locator("#explanation")).to_contain_text("The trial grants would refuse it")

    page.get_by_role("button", name="Show use").click()
    expect(page.locator("#usage-watch")).to_contain_text("The record begins")
    expect(page.locator("#usage-rows tr", has_text=old.name)).to_contain_text("not seen")
    expect(page.locator("#usage-rows tr", has_text="certbot")).to_contain_text(ESCAPED)
    photograph(page, "usage")
    page.locator("#usage-rows").get_by_role("link", name="certbot").click()
    expect(page.locator("#usage-grants")).to_contain_text(f'names = ["_acme-challenge.*.{ZONE}"]')
    assert page.locator("img").count() == 0
    photograph(page, "suggestion")
    page.locator("#usage").get_by_label("Key or principal").clear()
    page.get_by_label("Only those unused for").fill("90d")
    page.keyboard.press("Enter")
    expect(page.locator("#usage-rows")).to_contain_text("No key has been watched for that long")
    page.get_by_role("button", name="Sign out").click()
    assert "certbot" not in page.content()
