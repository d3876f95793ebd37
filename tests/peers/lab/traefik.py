"""Traefik as an ACME client."""

import json

import yaml

from .netns import SERVER
from .process import Server, program
from .recipes import unpacked


class Traefik(Server):
    """Asks `pebble` for a certificate for `name`. It runs on the server of a site, and resolves names there.

    `settings` is its static configuration, and `variables` is a script that sets its environment.
    """

    # By default, Traefik waits 2 s before it looks for its challenge record.
    env = {"DNSUPDATE_POLLING_INTERVAL": "1"}

    def __init__(self, folder, pebble, settings, variables, name):
        super().__init__(folder)
        self.variables = variables
        settings = yaml.safe_load(settings)
        [(self.resolver, resolver)] = settings["certificatesResolvers"].items()
        resolver["acme"] |= {"caServer": pebble.url, "caCertificates": [str(pebble.certificate)]}
        self.storage = folder / resolver["acme"]["storage"]
        settings |= {
            "global": {"checkNewVersion": False, "sendAnonymousUsage": False},
            "entryPoints": {"secure": {"address": f"127.0.0.1:{self.port}"}},
            "providers": {"file": {"filename": "routers.yaml"}},
            "log": {"level": "INFO", "noColor": True},
        }
        router = {"rule": f"Host(`{name}`)", "service": "noop@internal"}
        router["tls"] = {"certResolver": self.resolver}
        (folder / "traefik.yaml").write_text(yaml.safe_dump(settings))
        (folder / "routers.yaml").write_text(yaml.safe_dump({"http": {"routers": {"site": router}}}))
        (folder / "resolv.conf").write_text(f"nameserver {SERVER}\n")

    def start(self):
        script = f'mount --bind resolv.conf /etc/resolv.conf\n{self.variables}\nexec "$@"'
        command = unpacked("TRAEFIK", "bin/traefik"), "--configFile=traefik.yaml"
        self.spawn(program("unshare"), "--mount", "sh", "-ec", script, "start", *command)
        self.await_log("Traefik version")

    def certificates(self):
        """The names for which Traefik has stored a certificate."""
        try:
            stored = json.loads(self.storage.read_text())[self.resolver]["Certificates"]
        except (FileNotFoundError, json.JSONDecodeError):
            # Traefik has not written the file yet, or is writing it.
            return []
        return [certificate["domain"]["main"] for certificate in stored or []]
