"""The named.conf of a server with very many zones, and a proxy to read it."""

import re
import signal
from pathlib import Path

from .keys import CLIENT
from .process import eventually
from .servers import Proxy

HEAD = "options { recursion no; allow-transfer { none; }; };\n" + CLIENT.statement
# The zones name these before they are defined.
TAIL = "acl peers { 192.0.2.0/28; 2001:db8::/64; };\nprimaries hidden { 192.0.2.1; 2001:db8::1; };\n"


def secondary(n):
    return f"""zone "z{n}.example" {{
    type secondary;
    file "secondary/z{n}.example.db";
    primaries {{ hidden; 192.0.2.2; }};
    allow-transfer {{ peers; key {CLIENT.name}; }};
    allow-notify {{ peers; }};
}};
"""


def primary(n):
    """A zone with a list that no other zone has."""
    address = f"10.{n >> 16}.{n >> 8 & 255}.{n & 255}"
    return f'zone "z{n}.example" {{ type primary; file "z{n}"; allow-update {{ {address}; }}; }};\n'


def in_one_file(folder, count, zone=secondary):
    with open(folder / "named.conf", "w") as file:
        file.writelines([HEAD, *map(zone, range(count)), TAIL])
    return folder / "named.conf"


def in_views(folder, count, zone=secondary):
    """Two views include the same zones, which make `count` together."""
    (folder / "zones.conf").write_text("".join(map(zone, range(count // 2))))
    view = 'view {} {{ match-clients {{ {}; }}; include "zones.conf"; }};\n'.format
    (folder / "named.conf").write_text(HEAD + view("inside", "peers") + view("outside", "any") + TAIL)
    return folder / "named.conf"


def in_many_files(folder, count, zone=secondary):
    (folder / "zones").mkdir()
    for n in range(count):
        (folder / f"zones/{n}.conf").write_text(zone(n))
    (folder / "named.conf").write_text(HEAD + 'include "zones/*.conf";\n' + TAIL)
    return folder / "named.conf"


class PatientProxy(Proxy):
    """A proxy that may take minutes to read its files."""

    def await_log(self, text):
        eventually(lambda: text in self.log or self.process.poll() is not None, repr(text), 600)
        super().await_log(text)

    def reload(self):
        before = self.metric("reloads_total", result="success")
        self.process.send_signal(signal.SIGHUP)
        eventually(lambda: self.metric("reloads_total", result="success") > before, "the reload", 600)


def megabytes(server, field="VmRSS"):
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(re.search(rf"{field}:\s*(\d+)", status)[1]) / 1000
