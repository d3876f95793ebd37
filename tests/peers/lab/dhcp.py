"""DHCP servers and a client, for use in a site only. Each server has one address to lease."""

import json
import shutil

from .netns import SERVER
from .process import Server, program, run

LEASED = "192.0.2.100"


def _copy(name, folder):
    """AppArmor keeps the installed programs out of temporary folders; it does not know a copy."""
    return shutil.copy(program(name), folder)


class _Kea(Server):
    def launch(self, name, section, settings):
        logger = {"name": name, "severity": "INFO", "output_options": [{"output": "stderr"}]}
        (self.folder / "conf").write_text(json.dumps({section: settings | {"loggers": [logger]}}))
        self.env = {"KEA_PIDFILE_DIR": str(self.folder), "KEA_LOCKFILE_DIR": str(self.folder)}
        self.spawn(_copy(name, self.folder), "-c", self.folder / "conf")


class KeaDdns(_Kea):
    def __init__(self, folder, settings):
        super().__init__(folder)
        # By default Kea waits 100 ms for each of three tries, which a busy machine can miss.
        self.settings = json.loads(settings) | {"dns-server-timeout": 3000}

    def start(self):
        self.launch("kea-dhcp-ddns", "DhcpDdns", self.settings)
        self.await_log("DHCP_DDNS_STARTED")


class KeaDhcp(_Kea):
    def __init__(self, folder, settings):
        super().__init__(folder)
        self.settings = json.loads(settings) | {
            "interfaces-config": {"interfaces": [f"eth0/{SERVER}"]},
            "lease-database": {"type": "memfile", "persist": False},
            "subnet4": [{"id": 1, "subnet": "192.0.2.0/24", "pools": [{"pool": f"{LEASED}/32"}]}],
        }

    def start(self):
        self.launch("kea-dhcp4", "Dhcp4", self.settings)
        self.await_log("DHCP4_STARTED")


class Dhcpd(Server):
    def __init__(self, folder, settings):
        super().__init__(folder)
        subnet = f"subnet 192.0.2.0 netmask 255.255.255.0 {{ range {LEASED}; }}"
        (folder / "conf").write_text(f"{settings}authoritative; ping-check false;\n{subnet}\n")
        (folder / "leases").touch()

    def start(self):
        files = ["-cf", self.folder / "conf", "-lf", self.folder / "leases", "--no-pid"]
        self.spawn(_copy("dhcpd", self.folder), "-4", "-d", *files, "eth0")
        self.await_log("Server starting service")


class Dhclient(Server):
    """Takes a lease on the site's client host. Its script does nothing, so the host does not change."""

    def __init__(self, folder, site, name):
        super().__init__(folder)
        self.site = site
        (folder / "conf").write_text(f'send host-name "{name}";\n')
        files = ["-cf", folder / "conf", "-lf", folder / "leases", "-sf", program("true")]
        self.command = [
            _copy("dhclient", folder),
            "-4",
            "-d",
            *files,
            "-pf",
            folder / "pid",
            "--no-pid",
            "eth0",
        ]

    def start(self):
        with self.site.clients():
            self.spawn(*self.command)
        self.await_log(f"bound to {LEASED}")

    def release(self):
        self.kill()
        with self.site.clients():
            result = run(*self.command, "-r")
        assert "DHCPRELEASE" in result.stdout, result.stdout
