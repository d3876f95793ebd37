"""Lists what users can depend on, as the binary and the chart show it. Each fact is one line."""

import json
import re
import signal
from types import SimpleNamespace

from .clients import ask, query
from .egress import toward
from .in_place import Interceptor, Named, simple
from .keys import CLIENT, UPSTREAM
from .process import eventually, free_port
from .scripted import Scripted
from .servers import Proxy, cli
from .tkey import Ecdh, accepts
from .tls import Authority, TlsPort


def collect(start, folder, checkout):
    """Each list by its name. `start` is the fixture of that name, and `folder` is for scratch files."""
    proxy, chart = _busy_proxy(start, folder), checkout / "helm/tsig-proxy"
    text = proxy.http("/metrics")[1]
    lists = {
        "commands": _command_lines(),
        "settings": _settings(folder),
        "routes": _routes(proxy),
        "metrics": _metrics(text),
        "causes": re.findall(r'(?m)^tsig_proxy_failures_total\{cause="(\w+)"', text),
        "chart-values": _fields(json.loads((chart / "values.schema.json").read_text())),
        "alerts": re.findall(r"alert: (\w+)", (checkout / "deploy/monitoring/alerts.yaml").read_text()),
        "status-checks": _status_checks(proxy),
    }
    return {name: sorted(set(lines)) for name, lines in lists.items()}


def in_place(start):
    """The metrics and status checks of a proxy in place. It must be called on a site's server."""
    proxy = start(Interceptor, start(Named, simple()))
    metrics = [
        line for line in _metrics(proxy.http("/metrics")[1]) if line.startswith("tsig_proxy_intercept")
    ]
    return sorted({*metrics, *(f"status check {name}" for name in _status_checks(proxy))})


def links(checkout):
    """The places in the manual to which the alerts, the chart and the other deployment files send a user."""
    files = [
        file for folder in ("deploy", "helm") for file in (checkout / folder).rglob("*") if file.is_file()
    ]
    text = "".join(file.read_text() for file in files)
    headings = re.findall(r'see \\"([^"]+)\\" in (docs/[\w-]+\.md)', text)
    named = {f"{page}#{anchor(heading)}" for heading, page in headings}
    return sorted(named | set(re.findall(r"docs/[\w-]+\.md(?:#[\w-]+)?", text)))


def anchor(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def leads_somewhere(folder, link):
    """Whether the file that `link` names from `folder` exists, and has the heading if the link gives one."""
    path, _, wanted = link.partition("#")
    if not (folder / path).is_file():
        return False
    return not wanted or wanted in map(anchor, re.findall(r"(?m)^#+ (.*)", (folder / path).read_text()))


def _status_checks(proxy):
    return [check["name"] for check in proxy.api("GET", "/status")["checks"]]


def commands(words=()):
    """Yields the words and the help of every command, from the program itself down."""
    result = cli(*words, "--help")
    assert result.returncode == 0, result.stdout
    yield words, result.stdout
    for name in re.findall(r"(?m)^  (\S+)", _part(result.stdout, "Commands")):
        if name != "help":
            yield from commands((*words, name))


def flags(text):
    """Yields the long name of each flag in a help text, and its other spellings."""
    for entry in re.split(r"(?m)^(?=  -\w, --|      --)", text)[1:]:
        short, long = re.match(r" +(?:(-\w), )?(--[\w-]+)", entry).groups()
        entry = " ".join(entry.split())
        aliases = re.findall(r"[\w-]+", "".join(re.findall(r"\[alias(?:es)?: (.*?)\]", entry)))
        yield long, [*filter(None, [short]), *aliases, *re.findall(r"\[env: (\w+)", entry)]


def _part(text, heading):
    return "".join(re.findall(rf"(?ms)^{heading}:\n(.*?)(?=^\S|\Z)", text))


def _command_lines():
    for words, text in commands():
        command = " ".join(["tsig-proxy", *words])
        yield command
        for position, _ in enumerate(re.findall(r"(?m)^  [<\[]", _part(text, "Arguments")), 1):
            yield f"{command} (argument {position})"
        for long, others in flags(text):
            yield f"{command} {long}"
            yield from (f"{command} {long} is also {other}" for other in others)


def _settings(folder):
    def known(table="", head=""):
        """The error for an unknown setting lists the others of its table."""
        (folder / "probe.toml").write_text(f"{head}\nno_such_setting = 1\n")
        output = cli("check", "--config", folder / "probe.toml").stdout
        found = re.search(rf" {table}no_such_setting: unknown setting; known here: (.*)", output)
        return found[1].split(", ") if found else []

    for name in known():
        yield name
        yield from (f"{name}.{inner}" for inner in known(f"{name}.", f"[{name}]"))
        yield from (f"{name}.{inner}" for inner in known(f"{name}.", f"[[{name}]]"))
    yield from (f"http.token.{name}" for name in known("http.token.", "[[http.token]]"))
    yield from (f"egress.{name} with tls" for name in known("egress.", "[[egress]]\ntls = true"))
    for mode in "ecdh", "gss":
        names = known("egress.", f'[[egress]]\nnegotiate = "{mode}"')
        yield from (f"egress.{name} with negotiate = {mode}" for name in names)


def _routes(proxy):
    document = json.loads(proxy.http("/openapi.json")[1])
    yield "GET /openapi.json"
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            route = f"{method.upper()} {path}"
            yield route
            for parameter in operation.get("parameters", []):
                fields = _fields(parameter["schema"], document, parameter["name"])
                yield from (f"{route} {parameter['in']} {field}" for field in fields)
            bodies = {f"reply {status}": reply for status, reply in operation["responses"].items()}
            for part, body in (bodies | {"request": operation.get("requestBody")}).items():
                if body:
                    yield f"{route} {part}"
                    for content in body.get("content", {}).values():
                        fields = _fields(content.get("schema", {}), document)
                        yield from (f"{route} {part} {field}" for field in fields)


def _fields(schema, document=None, path=""):
    """Yields the path of each field of a JSON schema, and each value that a field is limited to."""
    if "$ref" in schema:
        schema = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    if path and not path.endswith("[]"):
        yield path
    yield from (f"{path} = {value}" for value in schema.get("enum", []))
    for name, inner in schema.get("properties", {}).items():
        yield from _fields(inner, document, f"{path}.{name}" if path else name)
    if "items" in schema:
        yield from _fields(schema["items"], document, f"{path}[]")
    for inner in schema.get("allOf", []) + schema.get("oneOf", []) + schema.get("anyOf", []):
        yield from _fields(inner, document, path)


def _busy_proxy(start, folder):
    """A proxy that has done everything that makes a metric appear."""

    def unsigned_then_signed(request):
        yield request.reply()
        yield request.signed(request.reply())

    server, door = start(Scripted, unsigned_then_signed), free_port()
    egress = f'[[egress]]\nlisten = "127.0.0.1:{door}"\n' + toward(server, UPSTREAM)
    settings = f'state_dir = "state"{TlsPort(Authority(folder)).settings}{egress}'
    proxy = start(Proxy, server, settings, resign=True)
    ask(proxy, query(), CLIENT)
    ask(SimpleNamespace(port=door), query())
    old = proxy.create("expiring", expires_in="1d")
    Ecdh().run(proxy, proxy.rotate(old))
    assert accepts(proxy, old)
    proxy.process.send_signal(signal.SIGHUP)
    for late in "reloads_total", "upstream_key_accepted", "old_secret_requests_total":
        eventually(lambda late=late: f"tsig_proxy_{late}{{" in proxy.http("/metrics")[1], late)
    with proxy.reloading("failure"):
        proxy.configure("no_such_setting = 1")
    eventually(lambda: "last_reload_refused{" in proxy.http("/metrics")[1], "the refusal's reason")
    return proxy


# The values of these labels are the program's own words, which alerts select by.
_FIXED_LABELS = {"le", "mode", "opcode", "outcome", "reason", "result", "source", "transport"}


def _metrics(text):
    for name, kind in re.findall(r"(?m)^# TYPE (\w+) (\w+)", text):
        yield f"{name} is a {kind}"
    for name, labels in re.findall(r"(?m)^(\w+)(?:\{(.*)\})? ", text):
        labels = dict(re.findall(r'(\w+)="(.*?)"', labels))
        yield f"{name} has the labels {{{', '.join(sorted(labels))}}}"
        yield from (f"{name} has {label} = {labels[label]}" for label in labels.keys() & _FIXED_LABELS)
