"""`tsig-proxy tkey`, against the proxy, against BIND, and against servers that misbehave."""

import re
import time
from dataclasses import replace

import pytest
from lab import tkey, wire
from lab.clients import nsupdate
from lab.keys import CLIENT, UPSTREAM, Key
from lab.process import free_port, run
from lab.scripted import Scripted
from lab.servers import ZONE, Bind, Proxy, cli
from lab.sig0 import Pair, keygen


def command(verb, server, key, *args):
    return cli("tkey", verb, "--server", f"127.0.0.1:{server.port}", "--key", key, *args)


def succeeds(result):
    assert result.returncode == 0, result.stdout
    return result.stdout


def key_file(folder, key):
    (folder / key.name).write_text(key.statement)
    return folder / key.name


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    succeeds(run("openssl", "genrsa", "-traditional", "-out", folder / "rsa.pem", "3072"))
    succeeds(run("openssl", "pkey", "-in", folder / "rsa.pem", "-pubout", "-out", folder / "public.pem"))
    return folder


@pytest.fixture(scope="module")
def signer(folder):
    return Pair(folder, "signer.test", "RSASHA256", Pair(folder, "ns1.test", "ECDSAP384SHA384"))


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}")


@pytest.fixture(scope="module")
def proxy(start_shared, bind, folder, signer):
    settings = f"""
        keys.public_files = ["{signer.public_file}"]
        sig0.key_file = "{signer.server.private_file}"
        tkey.modes = ["ecdh", "server-assigned", "resolver-assigned", "dh"]
        tkey.key_wrap = ["aes", "3des"]
        tkey.rsa_key_file = "{folder}/rsa.pem"
        [[grant]]
        identity = "*.test"
        allow = ["update", "tkey"]
    """
    return start_shared(Proxy, bind, settings, keys=[CLIENT, Key("ungranted")], resign=True)


@pytest.mark.parametrize(
    "args",
    [
        "",
        "--tcp --curve p384 --algorithm hmac-sha512 --name mine",
        "--algorithm hmac-sha256-128",
        "--mode dh",
        "--mode server-assigned",
        "--mode server-assigned --wrap aes",
        "--mode resolver-assigned --server-key {folder}/public.pem",
        "--mode resolver-assigned --wrap aes",
        "--mode resolver-assigned --wrap 3des",
        "--server-key {signer.server.public_file}",
        "--server-key {signer.server.public_file} --mode resolver-assigned --server-key {folder}/public.pem",
    ],
)
def test_a_negotiated_key_works_with_nsupdate_until_it_is_deleted(
    proxy, bind, folder, signer, tmp_path, args
):
    bootstrap = signer.private_file if "signer" in args else key_file(tmp_path, CLIENT)
    out, host = tmp_path / "new.key", f"{tmp_path.name}.{ZONE}"
    out.write_text("an older key")
    said = succeeds(command("negotiate", proxy, bootstrap, "--out", out, *args.format(**locals()).split()))
    assert out.stat().st_mode & 0o777 == 0o600 and re.search(r'secret "(.*)"', out.read_text())[1] not in said
    succeeds(nsupdate(proxy, f"update add {host} 60 TXT before", args=["-k", out]))
    succeeds(command("delete", proxy, out))
    refused = nsupdate(proxy, f"update add {host} 60 TXT after", args=["-k", out])
    assert refused.returncode != 0 and "BADKEY" in refused.stdout
    assert bind.records(host, "TXT") == ['"before"']


def test_without_out_the_key_is_printed_and_its_maker_can_delete_it(proxy, tmp_path):
    bootstrap = key_file(tmp_path, CLIENT)
    (tmp_path / "new").write_text(succeeds(command("negotiate", proxy, bootstrap)))
    said = succeeds(command("ping", proxy, tmp_path / "new"))
    assert re.fullmatch(r"round trip [\d.]+ ms, clock offset (\+0|-1) s\n", said)
    name = re.search(r'key "(.*)"', (tmp_path / "new").read_text())[1]
    succeeds(command("delete", proxy, bootstrap, "--name", name))
    assert "BADNAME: it has no such key" in command("delete", proxy, bootstrap, "--name", name).stdout


@pytest.mark.parametrize("bits", [1024, 1536])
def test_diffie_hellman_and_deletion_with_bind(start, tmp_path, bits):
    public, _ = keygen(tmp_path, "server.test", "DH", "-b", bits)
    options = f'tkey-domain "server.test"; tkey-dhkey "server.test" {int(public.stem.split("+")[2])};'
    # BIND 9.20 no longer has this mode.
    bind = start(
        Bind,
        keys=[CLIENT],
        acl=f"key {CLIENT.name}",
        options=options,
        files=tmp_path.glob("K*"),
        version="system",
    )
    bootstrap, out = key_file(tmp_path, CLIENT), tmp_path / "new.key"
    group = ["--mode", "dh"] + (["--server-key", public] if bits != 1024 else [])
    assert "BIND offers only hmac-md5" in command("negotiate", bind, bootstrap, *group).stdout
    assert "does not offer" in command("negotiate", bind, bootstrap).stdout
    succeeds(command("negotiate", bind, bootstrap, *group, "--algorithm", "hmac-md5", "--out", out))
    succeeds(nsupdate(bind, f"update add dh.{ZONE} 60 TXT before", args=["-k", out]))
    succeeds(command("delete", bind, out))
    assert "BADKEY" in nsupdate(bind, f"update add dh.{ZONE} 60 TXT after", args=["-k", out]).stdout
    assert bind.records(f"dh.{ZONE}", "TXT") == ['"before"']


def test_errors_are_in_words_and_leave_the_old_file(proxy, signer, tmp_path):
    good, out = key_file(tmp_path, CLIENT), tmp_path / "old.key"
    out.write_text("an older key")
    (tmp_path / "wrong").write_text(replace(CLIENT, secret=b"x" * 32).statement)
    (tmp_path / "two").write_text(CLIENT.statement + UPSTREAM.statement)
    keys = proxy.metric("keys", source="tkey")
    for key, args, words in [
        (key_file(tmp_path, Key("ungranted")), [], "REFUSED: our key may not negotiate"),
        (key_file(tmp_path, Key("stranger")), [], "BADKEY: it has no key of that name"),
        (tmp_path / "wrong", [], "BADSIG: it has another secret"),
        (tmp_path / "two", [], "exactly one key"),
        (tmp_path / "absent", [], "absent: No such file"),
        (good, ["--algorithm", "hmac-md5"], "BADALG"),
        (good, ["--mode", "resolver-assigned"], "to wrap with, or the server's RSA key"),
        (good, ["--mode", "resolver-assigned", "--wrap", "aes", "--name", CLIENT.name], "the name is taken"),
        (signer.private_file, [], "--server-key must give"),
    ]:
        result = command("negotiate", proxy, key, "--timeout", "500ms", "--out", out, *args)
        assert result.returncode == 1 and words in result.stdout, result.stdout
    assert "cannot write" in command("negotiate", proxy, good, "--out", tmp_path / "no" / "folder").stdout
    assert out.read_text() == "an older key" and proxy.metric("keys", source="tkey") == keys
    impostor = command(
        "ping", proxy, signer.private_file, "--server-key", signer.public_file, "--timeout", "500ms"
    )
    assert impostor.returncode == 1 and "a key that we were not given" in impostor.stdout
    nobody = cli("tkey", "ping", "--server", f"127.0.0.1:{free_port()}", "--key", good)
    assert nobody.returncode == 1 and "cannot be reached" in nobody.stdout


def pong(request, offset, copies=1):
    record = tkey.Query(tkey.PING, inception=0, lifetime=int(time.time()) + offset).record()
    return request.reply([record] * copies)


def test_replies_that_are_not_authenticated_are_ignored(start, tmp_path):
    def forgeries(request):
        forger = wire.Chain(replace(UPSTREAM, secret=b"x" * 32))
        forger.macs = list(request.chain.macs)
        return [pong(request, 9000), forger.sign(pong(request, 9000))]

    key = key_file(tmp_path, UPSTREAM)
    honest = start(Scripted, lambda request: [*forgeries(request), request.signed(pong(request, 100))])
    assert re.search(r"offset \+(99|100) s", succeeds(command("ping", honest, key)))
    result = command("ping", start(Scripted, forgeries), key, "--timeout", "500ms")
    assert result.returncode == 1 and "does not verify" in result.stdout
    twice = start(Scripted, lambda request: [request.signed(pong(request, 0, copies=2))])
    assert "lacks one readable TKEY" in command("ping", twice, key).stdout


def test_a_lost_datagram_is_sent_again_and_truncation_leads_to_tcp(start, tmp_path):
    def script(request):
        if request.transport == "tcp":
            yield request.signed(pong(request, 0))
        elif len(server.requests) > 1:
            yield request.signed(request.reply(flags=wire.TC))

    server = start(Scripted, script)
    succeeds(command("ping", server, key_file(tmp_path, UPSTREAM)))
    first, second, *_, last = server.requests
    assert first.data == second.data and last.transport == "tcp"
    query = tkey.Reply(first.plain)
    assert (wire.flags(first.data), first.question, query.section) == (0, b"\0\0\xf9\0\xff", 2)
    assert (query.name, str(query.tkey.algorithm), query.tkey.expiration, query.error) == (".", ".", 0, 0)
