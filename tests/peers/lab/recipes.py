"""The manual's recipes for clients, and a gate that is set up from one of them."""

import os
import re
from pathlib import Path

import dns.query
import dns.rdatatype
import dns.zone

from .keys import UPSTREAM, Key
from .netns import SERVER
from .servers import ZONE, Bind, Proxy

DOCS = Path(__file__).parents[3] / "docs"
REVERSE, REVERSE6, OTHER_ZONE = "2.0.192.in-addr.arpa", "8.b.d.0.1.0.0.2.ip6.arpa", "other.test"


def unpacked(variable, path):
    """A file of a peer that tests/peers.sh keeps outside the system's folders."""
    file = Path(os.environ.get(variable, f"${variable}"), path)
    assert file.exists(), f"{file} is missing; run tests/run.sh, which says what to install"
    return file


class Recipe:
    """The examples under one heading, moved to the tests' zone and given the key's secret."""

    def __init__(self, heading, key_name=None):
        pages = (DOCS / "clients.md").read_text()
        [text] = re.findall(rf"(?ms)^### {re.escape(heading)}\n(.*?)(?=^##+ |\Z)", pages)
        self.text = text.replace("example.com", ZONE).replace("EXAMPLE.COM", ZONE.upper())
        self.key = key_name and Key(key_name)
        if self.key:
            self.text = re.sub(r"\bSECRET\b", self.key.base64, self.text)

    def examples(self, language):
        return re.findall(rf"(?ms)^```{language}\n(.*?)^```", self.text)

    def example(self, language):
        [example] = self.examples(language)
        return example


class Primary(Bind):
    """Has forward and reverse zones, and takes updates only under the upstream key."""

    def __init__(self, folder, records=(), options="", transfer=""):
        apex = f"$TTL 300\n@ SOA ns1.{ZONE}. hostmaster 1 3600 600 86400 300\n@ NS ns1.{ZONE}.\n"
        records, zones = [f"ns1.{ZONE}. A {SERVER}", *records], ""
        for zone in (ZONE, REVERSE, REVERSE6, OTHER_ZONE):
            own = [line for line in records if line.split()[0].endswith(f"{zone}.")]
            (folder / zone).write_text(apex + "".join(f"{line}\n" for line in own))
            zones += f"""zone "{zone}" {{ type primary; file "{zone}";
                allow-update {{ key {UPSTREAM.name}; }};
                allow-transfer {{ key {UPSTREAM.name}; {transfer} }}; }};"""
        super().__init__(folder, keys=[UPSTREAM], options=options, zones=zones)

    def contents(self, zone=ZONE):
        """The name and type of every record set in the zone, apart from those that each zone starts with."""
        transfer = dns.query.xfr("127.0.0.1", zone, port=self.port, keyring=UPSTREAM.dns, lifetime=10)
        found = dns.zone.from_xfr(transfer).iterate_rdatasets()
        sets = {f"{name} {dns.rdatatype.to_text(rdataset.rdtype)}" for name, rdataset in found}
        return sets - {"@ SOA", "@ NS", "ns1 A"}


def gate(start, recipe, settings="", listen=SERVER, port=53, **primary):
    """BIND, and before it a proxy with the recipe's grants. The default address needs a site."""
    bind = start(Primary, **primary)
    keys = [recipe.key] if recipe.key else []
    settings += recipe.example("toml")
    return bind, start(Proxy, bind, settings, keys=keys, resign=True, listen=[listen], port=port)
