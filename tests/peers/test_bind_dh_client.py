"""BIND's own Diffie-Hellman client, which is in its library, against the proxy."""

import subprocess
from pathlib import Path

import pytest
from lab import wire
from lab.clients import nsupdate
from lab.keys import CLIENT, Key
from lab.process import run
from lab.servers import ZONE, Bind, Proxy
from lab.sig0 import keygen


def read_sized(stream):
    return stream.read(int.from_bytes(stream.read(2), "big"))


@pytest.mark.parametrize("bits", [1024, 1536])
def test_binds_library_negotiates_a_key_that_updates(start, tmp_path, bits):
    program, source = tmp_path / "client", Path(__file__).parent / "lab/bind_dh_client.c"
    built = run("cc", "-DHAVE_STDATOMIC_H", "-DHAVE_THREADS_H", "-o", program, source, "-ldns", "-lisc")
    assert built.returncode == 0, built.stdout
    proxy = start(Proxy, start(Bind), 'tkey.modes = ["dh"]\nkeys.allow_md5 = true')
    _, private = keygen(tmp_path, "pair.test", "DH", "-b", bits)

    with subprocess.Popen([program, private], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as client:
        chain = wire.Chain(CLIENT)
        with wire.Connection.to(proxy) as connection:
            connection.send(chain.sign(read_sized(client.stdout)))
            reply = connection.receive()
        chain.verify(reply)
        client.stdin.write(wire.split(reply)[0])
        client.stdin.close()
        name, secret = read_sized(client.stdout), read_sized(client.stdout)
    assert client.returncode == 0

    key = Key(name.decode(), "hmac-md5", secret)
    assert nsupdate(proxy, f"update add dh.{ZONE} 60 TXT agreed", key=key).returncode == 0
    assert proxy.upstream.records(f"dh.{ZONE}", "TXT") == ['"agreed"']
