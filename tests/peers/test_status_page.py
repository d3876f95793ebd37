"""The status page, in Chromium. With SCREENSHOTS set to a folder, the pictures are kept there."""

import os
import re
from pathlib import Path

import dns.name
import pytest
from lab import tokens, wire
from lab.clients import addition, ask, query
from lab.keys import CLIENT, UPSTREAM, Key
from lab.process import program
from lab.servers import TOKEN, ZONE, Bind, Proxy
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
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=["--disable-quic"])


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
            expect(page.get_by_role("heading", name="Keys")).to_be_visible()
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
    page.get_by_label("Key or principal").fill(f"{MARKUP}@REALM")
    page.get_by_label("Zone").fill(ZONE)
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

    for text in None, CLIENT.name, None, ZONE, f"www.{ZONE}", "A":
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
    page.get_by_label("Key or principal").fill(CLIENT.name)
    page.get_by_label("Operation").select_option("tkey")
    page.get_by_role("button", name="Explain").click()
    expect(page.locator("#explanation")).to_have_text("identity: it is not among the token's keys")
    expect(page.get_by_label("Key or principal")).to_have_attribute("aria-invalid", "true")


def test_100_000_keys_are_paged_and_searched(start, bind, visit):
    many = "".join(Key(f"host-{number:06}").statement for number in range(100_000))
    page = visit(start(Proxy, bind, 'keys.files = ["many"]', files={"many": many}))
    rows = page.locator("#key-rows tr")
    expect(rows).to_have_count(50)
    page.get_by_role("button", name="Next").press("Enter")
    expect(rows.first).to_contain_text("host-000050")
    expect(page.locator("#key-range")).to_have_text("51 to 100")
    page.get_by_label("Search").fill("T-09999")
    expect(rows).to_have_count(10)
    expect(rows.last).to_contain_text("host-099999")
