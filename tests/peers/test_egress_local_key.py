"""An egress entry that takes a client which insists on signing."""

import socket
from dataclasses import replace

import dns.query
import dns.zone
import pytest
from lab import wire
from lab.clients import addition, ask, dig, nsupdate
from lab.egress import Egress, toward
from lab.keys import CLIENT, Key
from lab.servers import ZONE, Bind, Proxy

LOCAL = Key("local", "hmac-sha512")
RECORDS = "".join(f'r{n} TXT "{"x" * 200}"\n' for n in range(2000))
ENTRY = f'local_key = "{LOCAL.name}"\n'


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind, keys=[CLIENT], acl=f"key {CLIENT.name}", records=RECORDS)


@pytest.fixture(scope="module")
def egress(start_shared, bind):
    return start_shared(Egress, toward(bind) + ENTRY, keys=[CLIENT, LOCAL])


@pytest.mark.parametrize("tcp", [False, True], ids=["udp", "tcp"])
@pytest.mark.parametrize("key", [LOCAL, None], ids=["signed", "unsigned"])
def test_an_update_is_answered_as_it_was_signed(egress, bind, key, tcp):
    name = f"{bool(key)}-{tcp}.{ZONE}."
    assert ask(egress.door, addition(name), key, tcp=tcp).rcode() == 0
    assert bind.records(name, "A")


def test_every_message_of_a_transfer_is_signed_under_the_local_key(egress):
    transfer = dns.query.xfr("127.0.0.1", ZONE, port=egress.door.port, keyring=LOCAL.dns, lifetime=20)
    messages = list(transfer)
    assert len(messages) > 5 and all(message.had_tsig for message in messages)
    assert dns.zone.from_xfr(iter(messages)).get_rdataset("r1999", "TXT")
    assert "r1999" in dig(egress.door, ZONE, "AXFR", key=LOCAL)


def test_a_datagram_that_comes_twice_is_applied_once_and_answered_twice(egress):
    update = addition(name := f"once.{ZONE}.")
    update.absent(name)
    chain = wire.Chain(LOCAL)
    signed = chain.sign(update.to_wire())
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.settimeout(10)
        sock.connect(("127.0.0.1", egress.door.port))
        replies = [sock.send(signed) and sock.recv(4096) for _ in range(2)]
    assert wire.rcode(replies[0]) == 0 and wire.rcode(chain.verify(replies[1])) == 0


@pytest.mark.parametrize(
    "key, words, cause",
    [(replace(LOCAL, secret=b"w" * 32), "BADSIG", "wrong_secret"), (CLIENT, "REFUSED", "egress_refused")],
    ids=["another secret", "another key"],
)
def test_no_other_signature_is_taken(egress, bind, key, words, cause):
    result = nsupdate(egress.door, f"update add wrong.{ZONE} 60 A 192.0.2.1", key=key)
    assert result.returncode != 0 and words in result.stdout, result.stdout
    egress.explains(cause)
    assert not bind.records(f"wrong.{ZONE}", "A")


def test_the_local_key_opens_the_entry_to_no_other_address(start, bind):
    egress = start(Egress, toward(bind) + ENTRY + 'from = ["127.0.0.2"]', keys=[CLIENT, LOCAL])
    assert ask(egress.door, addition(f"far.{ZONE}."), LOCAL).rcode() == wire.REFUSED
    assert not bind.records(f"far.{ZONE}", "A")


def test_a_signed_update_outlasts_a_restart_of_the_remote_proxy(start):
    remote = start(Proxy, bind := start(Bind))
    egress = start(Egress, toward(remote, negotiate="ecdh") + ENTRY, keys=[CLIENT, LOCAL])
    for name in f"before.{ZONE}.", f"after.{ZONE}.":
        assert ask(egress.door, addition(name), LOCAL, tcp=True).rcode() == 0 and bind.records(name, "A")
        remote.restart()
