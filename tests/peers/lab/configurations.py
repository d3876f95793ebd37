"""BIND configurations of the kinds that people run, and random ones. None is written for a proxy."""

import random
from dataclasses import dataclass

from .in_place import CONTAINED
from .keys import Key
from .netns import OFFICE, PARTNER, SECOND_ADDRESS, SERVER, SERVER6, STRANGER, STRANGER6
from .servers import ZONE

PRIVATE_ZONE, REMOTE_ZONE = "lan.test", "remote.test"
ACME, LEASES, HOST = Key("acme", "hmac-sha512"), Key("leases"), Key(f"pc1.{ZONE}", "hmac-sha1")
TRANSFER, RNDC = Key("transfer"), Key("rndc-key", "hmac-md5")
KEYS = [ACME, LEASES, HOST, TRANSFER, RNDC]
KEY_STATEMENTS = "".join(key.statement for key in KEYS)
FORWARDING = "forward only; forwarders { 127.0.0.1 port 5353; };"


def zone_file(label, records=""):
    """A zone whose TXT record tells it from the others of its name. `big` does not fit a datagram."""
    big = "".join(f'big TXT "{number:0100}"\n' for number in range(14))
    return (
        f"$TTL 300\n@ SOA ns hostmaster 1 3600 600 86400 300\n@ NS ns\nns A {SERVER}\n"
        f'@ TXT "{label}"\n{big}{records}'
    )


@dataclass
class Configuration:
    """`keys` are those that clients try."""

    files: dict
    keys: list


def _configuration(files, zones, keys=KEYS):
    return Configuration(files | {f"{zone}.db": zone_file(zone) for zone in zones}, keys)


# The server that the others forward to, on the same host.
FORWARDER = {
    "named.conf": f"""
        options {{ {CONTAINED} notify no; recursion no;
            listen-on port 5353 {{ 127.0.0.1; }}; listen-on-v6 {{ none; }}; }};
        controls {{ }};
        zone "{REMOTE_ZONE}" {{ type primary; file "remote.db"; }};""",
    "remote.db": zone_file("remote"),
}

# The primary of the secondary zones, on the client host.
PRIMARY = {
    "named.conf": f"""
        options {{ {CONTAINED} notify no; recursion no;
            listen-on {{ {PARTNER}; }}; listen-on-v6 {{ none; }}; }};
        controls {{ }};
        {KEY_STATEMENTS}
        zone "{ZONE}" {{ type primary; file "public.db";
            allow-transfer {{ {SERVER}; }}; allow-update {{ key leases; }}; }};
        zone "{PRIVATE_ZONE}" {{ type primary; file "lan.db"; allow-transfer {{ key transfer; }}; }};""",
    "public.db": zone_file("public"),
    "lan.db": zone_file("lan"),
}

# A package's files with zones added. Recursion is left at its default, and localhost is trusted.
PACKAGED = _configuration(
    {
        "named.conf": """
            include "@FOLDER@/options.conf";
            include "keys/*.key";
            include "zones.conf";
            controls { inet 127.0.0.1 allow { localhost; } keys { "rndc-key"; }; };""",
        "options.conf": f"""
            options {{ directory "@FOLDER@"; {CONTAINED} notify no; {FORWARDING} }};""",
        "keys/rndc.key": RNDC.statement,
        "keys/leases.key": LEASES.statement,
        "zones.conf": f"""
            zone "{ZONE}" IN {{ type master; file "public.db";
                allow-transfer {{ localhost; {PARTNER}; }}; allow-update {{ key "leases"; }}; }};
            zone "{PRIVATE_ZONE}" IN {{ type master; file "lan.db"; allow-query {{ localnets; }};
                allow-transfer {{ 127.0.0.1; ::1; }}; allow-update {{ localhost; }}; }};""",
    },
    ["public", "lan"],
    [LEASES, RNDC],
)

# Views by key, by the client's address and by the address asked. One key name has two secrets.
STAFF_SITE_KEY, WORLD_SITE_KEY = Key("site", secret=b"s" * 32), Key("site", secret=b"w" * 32)
VIEWS = _configuration(
    {
        "named.conf": f"""
            options {{ directory "@FOLDER@"; {CONTAINED} notify no; recursion no; }};
            controls {{ }};
            {LEASES.statement} {TRANSFER.statement}
            acl staff {{ localhost; 10.4.0.0/16; 2001:db8::/64; }};
            view "staff" {{
                match-clients {{ !key transfer; key leases; staff; }};
                recursion yes; allow-recursion {{ staff; }}; {FORWARDING}
                {STAFF_SITE_KEY.statement}
                zone "{ZONE}" {{ type primary; file "staff.db";
                    allow-update {{ key leases; key site; }}; allow-transfer {{ staff; }}; }};
                zone "{PRIVATE_ZONE}" {{ type primary; file "lan.db"; allow-transfer {{ key site; }}; }};
            }};
            view "partners" {{
                match-destinations {{ {SECOND_ADDRESS}; }};
                zone "{ZONE}" {{ type primary; file "partners.db"; allow-transfer {{ {PARTNER}; }}; }};
            }};
            view "world" {{
                {WORLD_SITE_KEY.statement}
                zone "{ZONE}" {{ type primary; file "world.db";
                    allow-update {{ key site; }}; allow-transfer {{ key transfer; }}; }};
            }};"""
    },
    ["staff", "lan", "partners", "world"],
    [LEASES, TRANSFER, STAFF_SITE_KEY, WORLD_SITE_KEY],
)

# Rights by key and name, and a transfer that takes both a key and an address. Nothing is on loopback.
UPDATE_POLICY = _configuration(
    {
        "named.conf": f"""
            options {{ directory "@FOLDER@"; {CONTAINED} notify no; recursion no; max-udp-size 1000;
                listen-on {{ {SERVER}; {SECOND_ADDRESS}; }}; listen-on-v6 {{ {SERVER6}; }};
                allow-transfer {{ none; }}; }};
            controls {{ }};
            {KEY_STATEMENTS}
            zone "{ZONE}" {{
                type primary; file "public.db";
                allow-transfer {{ !{{ !{PARTNER}; any; }}; key transfer; }};
                update-policy {{
                    grant acme name _acme-challenge.{ZONE}. TXT;
                    deny leases name pc1.{ZONE}. ANY;
                    grant leases wildcard *.{ZONE}. A DHCID;
                    grant *.{ZONE} self . A TXT;
                }};
            }};
            zone "{PRIVATE_ZONE}" {{ type primary; file "lan.db"; allow-query-on {{ {SERVER}; }};
                allow-update {{ 10.4.0.0/16; key rndc-key; }}; }};"""
    },
    ["public", "lan"],
)

# A secondary, which takes NOTIFY from some and forwards the updates of some.
SECONDARY = _configuration(
    {
        "named.conf": f"""
            options {{ directory "@FOLDER@"; {CONTAINED} notify no; recursion no; }};
            controls {{ }};
            {LEASES.statement} {TRANSFER.statement}
            zone "{ZONE}" {{ type secondary; primaries {{ {PARTNER}; }};
                allow-transfer {{ none; }}; allow-update-forwarding {{ 10.0.0.0/8; }}; }};
            zone "{PRIVATE_ZONE}" {{ type secondary; primaries {{ {PARTNER} key transfer; }};
                allow-notify {{ {OFFICE}; key transfer; }}; allow-transfer {{ key transfer; }}; }};"""
    },
    [],
    [LEASES, TRANSFER],
)

KINDS = {"packaged": PACKAGED, "views": VIEWS, "update-policy": UPDATE_POLICY, "secondary": SECONDARY}


class _Generator:
    CLIENTS = ["localhost", "localnets", "10/8", "198.51.100.0/24", STRANGER, "2001:db8:77::/48", "::/0"]
    DESTINATIONS = ["localhost", SERVER, SECOND_ADDRESS, SERVER6]
    RULES = [
        "grant acme zonesub TXT",
        f"grant leases subdomain {ZONE}. A",
        f"deny leases name pc1.{ZONE}. ANY",
        "grant * self . ANY",
        "grant rndc-key zonesub ANY",
    ]

    def __init__(self, seed):
        self.random, self.acls, self.zones = random.Random(seed), [], []

    def maybe(self, text, chance=0.4):
        return text if self.random.random() < chance else ""

    def list_of(self, plain, depth=0):
        def element():
            nested = [self.list_of(plain, depth + 1)] if depth < 2 else []
            return self.maybe("!", 0.2) + self.random.choice(plain + nested)

        elements = [element() for _ in range(self.random.randint(1, 4))] + [self.maybe("any", 0.3)]
        return "{ " + "".join(f"{element}; " for element in elements if element) + "}"

    def clients(self):
        return self.list_of(self.CLIENTS + self.acls + [f"key {key.name}" for key in KEYS])

    def rules(self, *names):
        lists = [
            self.list_of(self.DESTINATIONS) if name.endswith(("-on", "ns")) else self.clients()
            for name in names
        ]
        return " ".join(self.maybe(f"{name} {acl};") for name, acl in zip(names, lists, strict=True))

    def zone(self, name):
        self.zones.append(f"zone{len(self.zones)}")
        policy = "".join(f"{rule}; " for rule in self.random.sample(self.RULES, 3))
        updates = self.maybe(f"update-policy {{ {policy}}};") or f"allow-update {self.clients()};"
        rules = self.rules("allow-query", "allow-query-on", "allow-transfer")
        return f'zone "{name}" {{ type primary; file "{self.zones[-1]}.db"; {rules} {updates} }};\n'

    def configuration(self):
        text = KEY_STATEMENTS
        for name in ("first", "second"):
            text += f"acl {name} {self.clients()};\n"
            self.acls.append(name)
        options = [
            self.rules("allow-query", "allow-transfer", "allow-recursion", "allow-query-cache"),
            self.maybe(f"blackhole {{ {self.random.choice([STRANGER, STRANGER6])}; }};", 0.2),
            self.maybe(f"listen-on {{ {SERVER}; {self.maybe('127.0.0.1;')} }};", 0.3),
            self.maybe("max-udp-size 512;", 0.2),
            self.maybe("minimal-responses yes;"),
        ]
        text += f"""options {{ directory "@FOLDER@"; {CONTAINED} notify no; {FORWARDING}
            {" ".join(options)} }};\ncontrols {{ }};\n"""
        views = self.random.choice([0, 2, 3])
        for number in range(views):
            matches = self.rules("match-destinations", "allow-recursion", "allow-recursion-on")
            matches += self.maybe(f"match-clients {self.clients()};", 0.8)
            matches += self.maybe("match-recursive-only yes;", 0.1)
            text += f"view v{number} {{ {matches}\n{self.zone(ZONE)}{self.zone(PRIVATE_ZONE)} }};\n"
        if not views:
            text += self.zone(ZONE) + self.zone(PRIVATE_ZONE)
        return _configuration({"named.conf": text}, self.zones)


def generated(seed):
    return _Generator(seed).configuration()
