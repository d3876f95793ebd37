"""The proxy and the real DNS servers."""

import base64
import contextlib
import http.client
import json
import os
import re
import shutil

import dns.message
import dns.query

from .keys import CLIENT, UPSTREAM, Key
from .process import Server, eventually, free_port, program, run
from .versions import DEFAULT_BIND, named_program

ZONE = "example.test"
APEX = "$TTL 300\n@ SOA ns1 hostmaster 1 3600 600 86400 300\n@ NS ns1\nns1 A 127.0.0.1\n"
TOKEN = "the-admin-token-of-these-tests"
BINARY = os.environ["PROXY_BINARY"]


@contextlib.contextmanager
def _until_more(count, what):
    before = count()
    yield
    eventually(lambda: count() > before, what)


def cli(*args, **options):
    return run(BINARY, *args, **options)


class DnsServer(Server):
    def records(self, name, rdtype):
        query = dns.message.make_query(name, rdtype)
        reply = dns.query.tcp(query, "127.0.0.1", port=self.port, timeout=10)
        return sorted(rdata.to_text() for rrset in reply.answer for rdata in rrset)


class Bind(DnsServer):
    """Primary for example.test. By default it trusts localhost, as most do."""

    def __init__(
        self,
        folder,
        keys=(),
        acl="localhost",
        records="",
        options="",
        zones=None,
        port=None,
        files=(),
        version=DEFAULT_BIND,
    ):
        super().__init__(folder, port)
        for file in files:
            shutil.copy(file, folder)
        (folder / "zone").write_text(APEX + records)
        if zones is None:
            zones = f"""zone "{ZONE}" {{ type primary; file "zone";
                allow-update {{ {acl}; }}; allow-transfer {{ {acl}; }}; }};"""
        defaults = [line for line in ("recursion no;", "notify no;") if line.split()[0] + " " not in options]
        (folder / "named.conf").write_text(f"""
            {"".join(key.statement for key in keys)}
            options {{
                directory "{folder}"; pid-file none; session-keyfile none; dnssec-validation no;
                listen-on port {self.port} {{ 127.0.0.1; }}; listen-on-v6 port {self.port} {{ ::1; }};
                {" ".join(defaults)} {options}
            }};
            controls {{ }};
            {zones}""")
        self.command = named_program(folder, version)

    def start(self):
        self.spawn(*self.command, "-g", "-n", "1", "-c", self.folder / "named.conf")
        self.await_log(" running\n")


def knot_preamble(knot, key, server=""):
    """The part of knot.conf that a primary and a secondary share."""
    return f"""
server:
  rundir: {knot.folder}
  listen: 127.0.0.1@{knot.port}
  {server}
log:
  - target: stderr
    any: info
database:
  storage: {knot.folder}
key:
  - id: {key.name}
    algorithm: {key.algorithm}
    secret: {key.base64}
"""


class Knot(DnsServer):
    """Primary for example.test, which demands `key` for updates and transfers."""

    def __init__(self, folder, key, records="", server="", acl="", port=None, command=None):
        super().__init__(folder, port)
        self.command = command or [program("knotd")]
        (folder / "zone").write_text(APEX + records)
        (folder / "knot.conf").write_text(f"""
{knot_preamble(self, key, server)}
acl:
  - id: signed
    key: {key.name}
    action: [update, transfer]
    {acl}
zone:
  - domain: {ZONE}
    file: {folder}/zone
    acl: signed
""")

    def start(self):
        self.spawn(*self.command, "-c", "knot.conf")
        self.await_log("server started")
        eventually(lambda: self.records(ZONE, "SOA"), "Knot's zone")


class Dnsmasq(DnsServer):
    def start(self):
        self.spawn(
            program("dnsmasq"),
            *"--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --bind-interfaces".split(),
            *f"--listen-address=127.0.0.1 --port={self.port} --local=/{ZONE}/".split(),
            f"--host-record=www.{ZONE},192.0.2.1",
        )
        self.await_log("started")


class Dnsdist(DnsServer):
    def __init__(self, folder, rules, local="{}", host="127.0.0.1", command=None):
        super().__init__(folder)
        self.command = command or [program("dnsdist")]
        (folder / "conf").write_text(
            f'setSecurityPollSuffix("")\nsetLocal("{host}:{self.port}", {local})\n{rules}'
        )

    def start(self):
        self.spawn(*self.command, "--supervised", "--disable-syslog", "-C", "conf")
        self.await_log("Console ACL" if len(self.command) == 1 else "Listening on")


class Proxy(DnsServer):
    """`settings` is TOML, in which dotted keys can add to any section."""

    binary = BINARY

    def __init__(
        self,
        folder,
        upstream,
        settings="",
        keys=(CLIENT,),
        resign=False,
        listen=None,
        ready=True,
        env=(),
        port=None,
        files=(),
    ):
        super().__init__(folder, port)
        self.env = dict(env)
        self.upstream, self.http_port, self.ready = upstream, free_port(), ready
        self.keys = [*keys, UPSTREAM] if resign else list(keys)
        (folder / "keys").write_text("# keys\n" + "".join(key.statement for key in self.keys))
        (folder / "token").write_text(TOKEN + "\n")
        for name, text in dict(files).items():
            (folder / name).write_text(text)
        self.config = folder / "tsig-proxy.toml"
        defaults = {
            "listen": [f"{host}:{self.port}" for host in listen or ["127.0.0.1", "[::1]"]],
            "workers": 1,
            "upstream.address": f"127.0.0.1:{upstream.port}",
            "keys.files": ["keys"],
            "http.listen": f"127.0.0.1:{self.http_port}",
            "http.token_file": "token",
            "log.format": "json",
        }
        self.defaults = defaults | ({"upstream.key": UPSTREAM.name} if resign else {})
        self.configure(settings)

    def configure(self, settings):
        given = re.findall(r"^\s*([\w.]+) =", re.split(r"(?m)^\s*\[", settings)[0], re.M)
        lines = [
            f"{key} = {json.dumps(value)}\n"
            for key, value in self.defaults.items()
            if key not in given and value
        ]
        self.config.write_text("".join(lines) + settings)

    def start(self):
        self.spawn(self.binary, "run", "--config", self.config)
        self.await_log("listening")
        if self.ready:
            self.await_ready()

    def await_ready(self, status=200):
        eventually(lambda: self.http("/readyz")[0] == status, f"/readyz to be {status}")

    def restart(self):
        self.kill()
        self.start()

    def reloading(self, result="success"):
        """A block that changes files, after which the proxy has reloaded them."""
        return _until_more(lambda: self.metric("reloads_total", result=result), f"a reload with {result}")

    def http(self, path):
        response = self.request("GET", path)
        return response.status, response.text

    def request(self, method, path, body=None, token=None):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        with contextlib.closing(
            http.client.HTTPConnection("127.0.0.1", self.http_port, timeout=20)
        ) as connection:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            response.text = response.read().decode()
            return response

    def api(self, method, path, body=None, expect=200, token=TOKEN):
        """The JSON of a reply with the expected status."""
        body = json.dumps(body) if isinstance(body, dict) else body
        response = self.request(method, f"/v1{path}", body, token)
        assert response.status == expect, response.text
        assert expect < 400 or response.getheader("Content-Type") == "application/problem+json"
        return json.loads(response.text or "null")

    def create(self, name, allow=("update", "tkey"), token=TOKEN, **fields):
        body = {"name": name, "grants": [{"allow": allow}]} | fields
        return self._secret(self.api("POST", "/keys", body, expect=201, token=token))

    def rotate(self, key, **fields):
        return self._secret(self.api("POST", f"/keys/{key.name}/rotate", fields))

    def revoke(self, key):
        self.api("DELETE", f"/keys/{key.name}", expect=204)

    def listing(self, query="limit=1000"):
        page = self.api("GET", f"/keys?{query}")
        keys = page["keys"]
        while page["next"]:
            page = self.api("GET", f"/keys?{query}&after={page['next']}")
            keys += page["keys"]
        return keys

    def _secret(self, reply):
        self.keys.append(Key(reply["name"], reply["algorithm"], base64.b64decode(reply["secret"])))
        return self.keys[-1]

    def metric(self, name, **labels):
        """The sum of the series that have these labels."""
        series = re.findall(rf"^tsig_proxy_{name}(\{{.*\}})? (\S+)$", self.http("/metrics")[1], re.M)
        assert series, f"no metric {name}"
        wanted = [f'{label}="{value}"' for label, value in labels.items()]
        return sum(float(value) for found, value in series if all(label in found for label in wanted))

    def events(self, **fields):
        lines = [json.loads(line) for line in self.log.split("\n")[:-1]]
        return [line for line in lines if fields.items() <= line.items()]

    def explains(self, cause, words=""):
        """Checks that a failure was both counted and logged, and returns the log line."""
        eventually(lambda: self.metric("failures_total", cause=cause), f"a count of {cause}\n{self.log}", 10)
        lines = lambda: [event for event in self.events(cause=cause) if words in event["message"]]  # noqa: E731
        return eventually(lines, f"{words!r} in the log\n{self.log}", 10)[-1]


class Gate(Proxy):
    """The proxy on port 5300 of every address, with named.conf and nothing more."""

    def __init__(self, folder, named, settings=""):
        super().__init__(folder, named, keys=(), listen=["[::]"], port=5300)
        self.defaults |= {
            "upstream.address": None,
            "keys.files": None,
            "upstream.named_conf": str(named.conf),
        }
        self.configure(settings)
