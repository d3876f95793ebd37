"""The agent, and an imitation of the part of Kubernetes' API that it uses."""

import base64
import http.server
import json
import re
import ssl
import threading
from urllib.parse import urlsplit

from .keys import Key
from .process import Server, eventually
from .servers import BINARY
from .tls import Authority


class Agent(Server):
    def __init__(self, folder, *flags, env=()):
        super().__init__(folder)
        self.flags, self.env = flags, dict(env)

    def start(self):
        self.spawn(BINARY, "agent", *self.flags)

    @property
    def delivered(self):
        """The names of the keys that the client has been given."""
        return re.findall(r"has key (\S+), which is valid", self.log)

    def await_keys(self, count=1):
        """Waits for `count` keys since the start."""
        eventually(lambda: len(self.delivered) >= count or self.process.poll() is not None, "a key", 15)
        assert len(self.delivered) >= count, self.log

    def await_renewal(self):
        self.await_keys(len(self.delivered) + 1)


def key_in(file):
    """The key of a file in BIND's format."""
    [(name, algorithm, secret)] = re.findall(
        r'key "(\S+)" {\s*algorithm (\S+);\s*secret "(\S+)";', file.read_text()
    )
    return Key(name, algorithm, base64.b64decode(secret))


class KubernetesApi(Server):
    """Patches and creates the Secrets of the namespace team-a. `account` is a ServiceAccount's folder."""

    PATH = "/api/v1/namespaces/team-a/secrets"

    def __init__(self, folder, secrets=(), verbs=("patch", "create")):
        super().__init__(folder)
        self.secrets, self.verbs, self.account = dict(secrets), verbs, folder
        self.pod_env = {"KUBERNETES_SERVICE_HOST": "localhost", "KUBERNETES_SERVICE_PORT": str(self.port)}
        (folder / "namespace").write_text("team-a")
        (folder / "token").write_text("the-first-token")
        (folder / "log").touch()

    def start(self):
        api = self

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_PATCH(self):
                body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                status, message = api.answer(self.command, urlsplit(self.path).path, self.headers, body)
                self.send_response(status)
                self.send_header("Content-Length", len(reply := json.dumps({"message": message}).encode()))
                self.end_headers()
                self.wfile.write(reply)

            do_POST = do_PATCH

        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(*Authority(self.folder).issue("localhost"))
        self.server = http.server.HTTPServer(("127.0.0.1", self.port), Handler)
        self.server.socket = context.wrap_socket(self.server.socket, server_side=True)
        threading.Thread(target=self.server.serve_forever, daemon=True).start()

    def answer(self, method, path, headers, body):
        verb = {"PATCH": "patch", "POST": "create"}[method]
        if headers["Authorization"] != f"Bearer {(self.account / 'token').read_text()}":
            return 401, "Unauthorized"
        if verb not in self.verbs or not path.startswith(self.PATH):
            return 403, f'cannot {verb} resource "secrets"'
        if verb == "create":
            self.secrets[body["metadata"]["name"]] = body["data"]
            return 201, ""
        if headers["Content-Type"] != "application/merge-patch+json":
            return 415, "unsupported media type"
        if (name := path.removeprefix(self.PATH + "/")) not in self.secrets:
            return 404, "not found"
        self.secrets[name] = self.secrets[name] | body["data"]
        return 200, ""

    def key(self, secret):
        entries = {name: base64.b64decode(value).decode() for name, value in self.secrets[secret].items()}
        return Key(entries["name"], entries["algorithm"], base64.b64decode(entries["secret"]))

    def kill(self):
        self.server.shutdown()
        self.server.server_close()
