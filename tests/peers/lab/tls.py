"""Certificates, and clients and servers of DNS over TLS."""

import socket
import ssl

from .process import free_port, program, run
from .servers import ZONE, DnsServer, Proxy, knot_preamble
from .versions import debian_13_program
from .wire import Connection

HOST = f"ns.{ZONE}"
NEW_KEY = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes".split()


def _openssl(*args):
    result = run("openssl", *args)
    assert result.returncode == 0, result.stdout


class Authority:
    """A private CA, whose own certificate is at `cert`."""

    def __init__(self, folder, name="ca"):
        self.folder, self.cert, self.key = folder, folder / f"{name}.crt", folder / f"{name}.key"
        _openssl(*NEW_KEY, "-subj", f"/CN={name}", "-out", self.cert, "-keyout", self.key)

    def issue(self, name=HOST, days=20):
        """The paths of a certificate for `name`, and of its key."""
        cert, key = (self.folder / f"{self.cert.stem}-{name}-{days}.{kind}" for kind in ("crt", "key"))
        _openssl(
            *(*NEW_KEY, "-CA", self.cert, "-CAkey", self.key, "-subj", f"/CN={name}", "-days", days),
            *("-addext", f"subjectAltName=DNS:{name}", "-addext", "basicConstraints=CA:FALSE"),
            *("-out", cert, "-keyout", key),
        )
        return cert, key

    def issue_version_1(self):
        """Like `issue`, but with no extensions, as `openssl x509 -req` makes a certificate."""
        request, cert, key = (self.folder / f"version-1.{kind}" for kind in ("csr", "crt", "key"))
        _openssl("req", *NEW_KEY[2:], "-subj", f"/CN={HOST}", "-out", request, "-keyout", key)
        _openssl("x509", "-req", "-in", request, "-CA", self.cert, "-CAkey", self.key, "-out", cert)
        return cert, key


class TlsPort:
    """Where a proxy with `settings` takes TLS, and how clients reach it."""

    def __init__(self, authority, pair=None, host="127.0.0.1"):
        self.authority, self.host, self.port = authority, host, free_port()
        self.cert, self.key = pair or authority.issue()
        self.settings = f"""
tls.listen = ["{host}:{self.port}"]
tls.cert_file = "{self.cert}"
tls.key_file = "{self.key}"
"""
        self.flags = f"+tls-ca={authority.cert}", f"+tls-hostname={HOST}"

    def connect(self, alpn=("dot",), version=ssl.TLSVersion.TLSv1_3, pair=None, sock=None):
        context = ssl.create_default_context(cafile=self.authority.cert)
        context.maximum_version = version
        if alpn:
            context.set_alpn_protocols(alpn)
        if pair:
            context.load_cert_chain(*pair)
        sock = sock or socket.create_connection((self.host, self.port), 20)
        return Connection(context.wrap_socket(sock, server_hostname=HOST))

    def ask(self, message, **options):
        with self.connect(**options) as connection:
            connection.send(message)
            return connection.receive()


class TlsProxy(Proxy):
    def __init__(self, folder, upstream, tls, settings="", **options):
        self.tls = tls
        super().__init__(folder, upstream, tls.settings + settings, **options)


class KnotSecondary(DnsServer):
    """Pulls example.test over TLS. Knot has that from 3.4 on, and pins the server's public key."""

    def __init__(self, folder, tls, key):
        super().__init__(folder)
        steps = "x509 -pubkey -noout -in $0", "pkey -pubin -outform der", "dgst -sha256 -binary", "base64"
        pin = run("sh", "-c", " | ".join(f"{program('openssl')} {step}" for step in steps), tls.cert).stdout
        (folder / "knot.conf").write_text(f"""
{knot_preamble(self, key)}
remote:
  - id: primary
    address: 127.0.0.1@{tls.port}
    tls: on
    cert-key: {pin.strip()}
    key: {key.name}
zone:
  - domain: {ZONE}
    storage: {folder}
    master: primary
""")

    def start(self):
        self.spawn(*debian_13_program("KNOT_3_4", "knotd"), "-c", "knot.conf")
        self.await_log("server started")
