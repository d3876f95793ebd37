"""Zones that named.conf does not spell out, and the rest of what BIND loads, behind a gate."""

import pytest
from lab import wire
from lab.clients import dig, nsupdate
from lab.in_place import CONTAINED, Named, simple, write_files
from lab.keys import CLIENT, UPSTREAM, Key
from lab.netns import PARTNER, SERVER, STRANGER
from lab.process import Server, eventually, run
from lab.servers import APEX, ZONE, Gate, cli
from lab.versions import BIND_VERSIONS, bind_program

CONTROL = Key("control")
QUIET = f'directory "@FOLDER@"; {CONTAINED} recursion no; notify no;'
CONTROLS = f"{CONTROL.statement} controls {{ inet 127.0.0.1 allow {{ any; }} keys {{ control; }}; }};"


def rndc(named, *command):
    (named.folder / "rndc.key").write_text(CONTROL.statement)
    result = run("rndc", "-k", named.folder / "rndc.key", *command)
    assert result.returncode == 0, result.stdout


def is_answered(site, zone, port):
    return wire.rcode(site.ask(wire.message([wire.question(zone)]), port=port)) == 0


@pytest.mark.root
@pytest.mark.parametrize("version", BIND_VERSIONS)
@pytest.mark.parametrize("view", [None, "Inner"])
def test_check_names_an_added_zone_that_a_gate_opens(site, start, version, view):
    conf = f"options {{ {QUIET} allow-new-zones yes; allow-transfer {{ none; }}; }}; {CONTROLS}"
    files = {"named.conf": conf + (f"view {view} {{ }};" if view else ""), "zone.db": APEX}
    named = start(Named, files, version)
    proxy = start(Gate, named)
    checked = cli("check", "--config", proxy.config)
    assert checked.returncode == 0 and "warning" not in checked.stdout, checked.stdout

    # These are enough for a tree of several levels, and the last has pages of its own.
    many = "".join(f"10.0.{number // 256}.{number % 256}; " for number in range(500))
    lists = {f"open{number}.test": "any;" for number in range(60)} | {ZONE: f"localhost; {many}"}
    for zone, acl in lists.items():
        block = f'{{ type primary; file "zone.db"; allow-query {{ {acl} }}; }};'
        rndc(named, "addzone", zone, *(["in", view] if view else []), block)
    assert not is_answered(site, ZONE, 53) and is_answered(site, ZONE, proxy.port)
    checked = cli("check", "--config", proxy.config)
    assert checked.returncode == 1 and f"allow-query would open for zone {ZONE}" in checked.stdout
    assert "zones: 61," in cli("check", "--named-conf", named.conf, "--intercept").stdout

    (database,) = named.folder.glob("*.nzd")
    named.kill()
    database.write_bytes(database.read_bytes()[:9000])
    checked = cli("check", "--config", proxy.config)
    assert "warning" in checked.stdout and "the zones of rndc addzone" in checked.stdout, checked.stdout


CATALOG = f"""$TTL 0\n@ SOA invalid. invalid. 1 3600 600 86400 0\n@ NS invalid.
version TXT "2"\none.zones PTR {ZONE}.\n"""


@pytest.mark.root
@pytest.mark.parametrize("version", BIND_VERSIONS)
@pytest.mark.parametrize("source", ["catalog", "addzone"])
def test_a_gate_forwards_updates_and_notify_for_a_secondary_that_is_not_listed(site, start, version, source):
    catalog = 'zone "catalog.test" { type primary; file "catalog.db"; };'
    zone = f"allow-update {{ key {CLIENT.name}; }};"
    files = simple("allow-transfer { any; };", zone, statements=catalog) | {"catalog.db": CATALOG}
    with site.clients():
        primary = start(Named, files)
    primaries = f"primaries {{ {PARTNER}; }};"
    lists = f"allow-update-forwarding {{ key {CLIENT.name}; }}; allow-notify {{ key {CLIENT.name}; }};"
    options, statements = {
        "catalog": (
            f'{lists} catalog-zones {{ zone "catalog.test" default-{primaries} }};',
            f'zone "catalog.test" {{ type secondary; {primaries} }};',
        ),
        "addzone": ("allow-new-zones yes;", ""),
    }[source]
    keys = CLIENT.statement + UPSTREAM.statement
    named = start(
        Named,
        {"named.conf": f"options {{ {QUIET} {options} }}; {CONTROLS} {keys} {statements}"},
        version,
    )
    if source == "addzone":
        rndc(named, "addzone", ZONE, f"{{ type secondary; {primaries} {lists} }};")
    eventually(lambda: named.records(ZONE, "SOA"), "the zone")
    grant = f'[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["update", "notify"]'
    proxy = start(Gate, named, f'upstream.key = "{UPSTREAM.name}"\n{grant}')
    with site.clients():
        result = nsupdate(proxy, f"update add www.{ZONE} 60 A 192.0.2.1", key=CLIENT, host=SERVER)
        assert result.returncode == 0 and primary.records(f"www.{ZONE}", "A"), result.stdout
        notified = dig(proxy, "+opcode=notify", "-b", STRANGER, ZONE, "SOA", key=CLIENT, host=SERVER)
    assert "status: NOERROR" in notified


@pytest.mark.parametrize("version", BIND_VERSIONS)
@pytest.mark.parametrize(
    "options, statement, origin",
    [
        ("", 'dyndb "db" "x.so" { a.test b.test };', 'dyndb "db"'),
        ("", 'dyndb "db" "x.so" { uri "ldap://a/#b"; { /* " } };', 'dyndb "db"'),
        ("", 'dlz "AD" { database "dlopen /x.so"; };', 'dlz "AD"'),
        ("allow-new-zones yes;", "", "rndc addzone"),
        (
            'catalog-zones { zone "c" default-primaries { ::1; }; };',
            'zone "c" { type primary; file "c"; allow-query { any; }; };',
            'catalog-zones "c"',
        ),
    ],
)
def test_check_warns_by_name_of_zones_that_it_cannot_see(tmp_path, version, options, statement, origin):
    for inherited, status in ("", 0), ("allow-query { localhost; };", 1):
        conf = f"options {{ {QUIET} allow-transfer {{ none; }}; {inherited} {options} }}; {statement}"
        write_files(tmp_path, {"named.conf": conf})
        theirs = run(*map(str, bind_program("named-checkconf", version)), tmp_path / "named.conf")
        assert theirs.returncode == 0, theirs.stdout
        ours = cli("check", "--named-conf", tmp_path / "named.conf")
        assert ours.returncode == status and f"1: the zones of {origin}" in ours.stdout, ours.stdout
        assert (f"allow-query would open for the zones of {origin}" in ours.stdout) == bool(status)
    in_place = cli("check", "--named-conf", tmp_path / "named.conf", "--intercept")
    assert in_place.returncode == 0 and origin in in_place.stdout and "warning" not in in_place.stdout


@pytest.mark.root
@pytest.mark.parametrize("version", BIND_VERSIONS)
@pytest.mark.parametrize(
    "limit", ["", "port 53", "port 5353", "transport tcp", "transport tls", "port 5353 transport tcp"]
)
def test_check_says_what_bind_does_with_a_transfers_port_and_transport(site, start, version, limit):
    listeners = f"listen-on port 5353 {{ 127.0.0.1; }}; listen-on {{ {SERVER}; }}; listen-on-v6 {{ none; }};"
    named = start(Named, simple(listeners, f"allow-transfer {limit} {{ any; }};", keys=()), version)
    proxy = start(Gate, named, 'unsigned.transfer = ["any"]')
    with site.clients():
        alone, behind = ("XFR size" in dig(it, ZONE, "AXFR", host=SERVER) for it in (Server(None, 53), proxy))
    checked = cli("check", "--config", proxy.config)
    said = ["would open" in checked.stdout, "would close" in checked.stdout, checked.returncode == 1]
    assert said == [behind and not alone, alone and not behind, alone != behind], checked.stdout
