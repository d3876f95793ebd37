"""Stock clients, pointed at a server."""

import dns.message
import dns.query
import dns.update

from .process import run
from .servers import ZONE


def dig(server, *args, key=None, tool="dig", host="127.0.0.1"):
    result = run(tool, f"@{host}", "-p", server.port, *(["-y", key.line] if key else []), *args)
    assert result.returncode == 0, result.stdout
    # Both tools exit with 0 when a reply's signature is bad.
    assert "WARNING -- Some TSIG" not in result.stdout and "verif" not in result.stdout, result.stdout
    return result.stdout


def nsupdate(server, *commands, key=None, tool="nsupdate", args=(), zone=ZONE, env=None, host="127.0.0.1"):
    script = "\n".join([f"server {host} {server.port}", f"zone {zone}.", *commands, "send", ""])
    return run(tool, *(["-y", key.line] if key else []), *args, stdin=script, env=env)


def ask(server, message, key=None, tcp=False, host="127.0.0.1", source=None):
    """Sends with dnspython, which raises if the reply's signature is bad."""
    if key:
        message.use_tsig(key.dns)
    send = dns.query.tcp if tcp else dns.query.udp
    reply = send(message, host, port=server.port, timeout=10, source=source)
    assert reply.had_tsig == bool(key)
    return reply


def query(name=ZONE, rdtype="SOA", **options):
    return dns.message.make_query(name, rdtype, **options)


def addition(name, rdtype="A", data="192.0.2.1", zone=ZONE):
    update = dns.update.UpdateMessage(zone)
    update.add(name, 60, rdtype, data)
    return update
