"""The manual's recipes and guides, and a proxy that is set up from one of them, in place or as a gate."""

import json
import os
import re
import textwrap
import tomllib
from pathlib import Path

import dns.query
import dns.rdatatype
import dns.zone
import pytest

from .in_place import Interceptor
from .keys import UPSTREAM, Key
from .netns import SERVER
from .servers import ZONE, Bind, Proxy

DOCS = Path(__file__).parents[3] / "docs"
REVERSE, REVERSE6, OTHER_ZONE = "2.0.192.in-addr.arpa", "8.b.d.0.1.0.0.2.ip6.arpa", "other.test"

# In place, a client's key is in named.conf. With NEW_KEY, only the proxy has it.
IN_PLACE, NEW_KEY, GATE = "in place", "in place with a new key", "gate"
BOTH_MODES = pytest.mark.parametrize("mode", [IN_PLACE, GATE])
EVERY_MODE = pytest.mark.parametrize("mode", [IN_PLACE, NEW_KEY, GATE])


def unpacked(variable, path):
    """A file of a peer that tests/peers.sh keeps outside the system's folders."""
    file = Path(os.environ.get(variable, f"${variable}"), path)
    assert file.exists(), f"{file} is missing; run tests/run.sh, which says what to install"
    return file


def as_toml(value):
    """A TOML value on one line."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(inner)}" for key, inner in value.items()) + "}"
    return f"[{', '.join(map(as_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def dotted(settings):
    """The same TOML without headers, so that the tests' own settings can add to any section."""
    lines = []
    for name, value in tomllib.loads(settings).items():
        inner = {f"{name}.{key}": value[key] for key in value} if isinstance(value, dict) else {name: value}
        lines += [f"{key} = {as_toml(value)}\n" for key, value in inner.items()]
    return "".join(lines)


class Recipe:
    """The examples under one heading, moved to the tests' zone and given the key's secret."""

    def __init__(self, heading, key_name=None, page="clients.md"):
        section = rf"(?ms)^##+ {re.escape(heading)}\n(.*?)(?=^##+ |\Z)"
        [text] = re.findall(section, (DOCS / page).read_text())
        self.text = text.replace("example.com", ZONE).replace("EXAMPLE.COM", ZONE.upper())
        self.key = key_name and Key(key_name)
        if self.key:
            self.text = re.sub(r"\bSECRET\b", self.key.base64, self.text)

    def examples(self, language):
        return list(map(textwrap.dedent, re.findall(rf"(?ms)^ *```{language}\n(.*?)^ *```", self.text)))

    def example(self, language):
        [example] = self.examples(language)
        return example


class Primary(Bind):
    """Has forward and reverse zones, and takes updates only under the upstream key and `keys`."""

    def __init__(self, folder, records=(), options="", transfer="", keys=(), port=None):
        keys = [UPSTREAM, *keys]
        signed = "".join(f"key {key.name}; " for key in keys)
        apex = f"$TTL 300\n@ SOA ns1.{ZONE}. hostmaster 1 3600 600 86400 300\n@ NS ns1.{ZONE}.\n"
        records, zones = [f"ns1.{ZONE}. A {SERVER}", *records], ""
        for zone in (ZONE, REVERSE, REVERSE6, OTHER_ZONE):
            own = [line for line in records if line.split()[0].endswith(f"{zone}.")]
            (folder / zone).write_text(apex + "".join(f"{line}\n" for line in own))
            zones += f"""zone "{zone}" {{ type primary; file "{zone}";
                allow-update {{ {signed} }}; allow-transfer {{ {signed} {transfer} }}; }};"""
        if port:
            options += f" listen-on port {port} {{ {SERVER}; }};"
        super().__init__(folder, keys=keys, options=options, zones=zones, port=port)
        self.conf = folder / "named.conf"

    def contents(self, zone=ZONE):
        """The name and type of every record set in the zone, apart from those that each zone starts with."""
        transfer = dns.query.xfr("127.0.0.1", zone, port=self.port, keyring=UPSTREAM.dns, lifetime=10)
        found = dns.zone.from_xfr(transfer).iterate_rdatasets()
        sets = {f"{name} {dns.rdatatype.to_text(rdataset.rdtype)}" for name, rdataset in found}
        return sets - {"@ SOA", "@ NS", "ns1 A"}


def deploy(start, mode, settings, key=None, local=False, files=(), **primary):
    """BIND, and a proxy with `settings`. Clients reach them at port 53 of a site's server.

    `key` is the client's. `local` says that the client runs on the server's host.
    """
    keys, settings = [key] if key else [], dotted(settings)
    if mode == GATE:
        bind = start(Primary, **primary)
        options = {"keys": keys, "resign": True, "listen": [SERVER], "port": 53}
        return bind, start(Proxy, bind, settings, files=files, **options)
    if local:
        settings += "upstream.intercept_local = true\n"
    if mode == NEW_KEY:
        settings += dotted(Recipe("Choose an upstream key", page="in-place.md").example("toml"))
    servers_keys, proxys_keys = ([], keys) if mode == NEW_KEY else (keys, [])
    bind = start(Primary, keys=servers_keys, port=53, **primary)
    return bind, start(Interceptor, bind, settings, keys=proxys_keys, files=files)


def follow(start, mode, recipe, settings="", **options):
    """`deploy` with the recipe's own settings and key."""
    return deploy(start, mode, settings + recipe.example("toml"), recipe.key, **options)
