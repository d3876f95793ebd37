"""A certificate authority for tests."""

import json

from .process import Server, eventually, program, run


class Pebble(Server):
    """Looks for the answers to its challenges in `bind`."""

    env = {"PEBBLE_VA_NOSLEEP": "1", "PEBBLE_WFE_NONCEREJECT": "0"}

    def __init__(self, folder, bind):
        super().__init__(folder)
        self.bind, self.certificate = bind, folder / "certificate"
        self.url = f"https://127.0.0.1:{self.port}/dir"

    def start(self):
        request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out certificate"
        subject = "-subj /CN=pebble -addext subjectAltName=IP:127.0.0.1"
        result = run("openssl", *request.split(), *subject.split(), cwd=self.folder)
        assert result.returncode == 0, result.stdout
        settings = {
            "listenAddress": f"127.0.0.1:{self.port}",
            "certificate": "certificate",
            "privateKey": "key",
        }
        (self.folder / "config").write_text(json.dumps({"pebble": settings}))
        self.spawn(program("pebble"), "-config", "config", "-dnsserver", f"127.0.0.1:{self.bind.port}")
        self.await_log("ACME directory available")
        eventually(lambda: run("curl", "--cacert", self.certificate, self.url).returncode == 0, "Pebble")

    @property
    def issued(self):
        return self.log.count("Issued certificate")
