"""SIG(0), from nsupdate and by hand, in front of a BIND that no longer has it."""

import pytest
from lab import tkey, wire
from lab.clients import addition, nsupdate
from lab.keys import UPSTREAM
from lab.servers import ZONE, Bind, Proxy, cli
from lab.sig0 import ALGORITHMS, Pair, keygen

GRANT = f"""
    [[grant]]
    identity = "*.{ZONE}"
    allow = ["update", "transfer", "tkey"]
    names = ["self"]
"""
QUERY = wire.message([wire.question()])


@pytest.fixture(scope="module")
def bind(start_shared):
    records = "".join(f"r{n} TXT {'x' * 200}\n" for n in range(1000)) + f"big TXT {'x' * 200} {'y' * 200}\n"
    return start_shared(Bind, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}", records=records)


@pytest.fixture
def lab(start, bind, tmp_path_factory):
    """Starts a proxy that knows one signer, and returns both."""

    def make(algorithm="ED25519", server="ED25519", settings=GRANT, server_args=()):
        folder = tmp_path_factory.mktemp("pairs")
        server = server and Pair(tmp_path_factory.mktemp("own"), f"ns1.{ZONE}", server, args=server_args)
        signer = Pair(folder, f"{algorithm}-{folder.name}.{ZONE}", algorithm, server)
        own = f'sig0.key_file = "{server.private_file}"\n' if server else ""
        return start(Proxy, bind, f'keys.public_files = ["{folder}"]\n{own}{settings}', resign=True), signer

    return make


@pytest.mark.parametrize("server", [None, "ED25519"])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_nsupdate_works_again(lab, bind, algorithm, server):
    proxy, signer = lab(algorithm, server)

    def add(to, name, *args):
        return nsupdate(to, f"update add {name} 60 TXT t{len(args)}", args=["-k", signer.private_file, *args])

    assert add(bind, signer.name).returncode != 0
    assert [add(proxy, signer.name, *args).returncode for args in ([], ["-v"])] == [0, 0]
    assert bind.records(signer.name, "TXT") == ['"t0"', '"t1"']
    assert "REFUSED" in add(proxy, f"other.{ZONE}").stdout and not bind.records(f"other.{ZONE}", "TXT")
    assert proxy.explains("name_not_granted")["identity"] == signer.name.lower()


@pytest.mark.parametrize("server", ALGORITHMS)
def test_replies_and_each_message_of_a_transfer_are_signed(lab, server):
    proxy, signer = lab(server=server)
    for send in (wire.udp, wire.tcp):
        assert tkey.exchange(proxy, QUERY, signer, send).records[0].rdtype == 6
        assert (
            wire.rcode(tkey.exchange(proxy, addition(f"no.{ZONE}.").to_wire(), signer, send).plain)
            == wire.REFUSED
        )
    chain = signer.chain()
    replies = wire.stream(proxy, chain.sign(wire.message([wire.question(qtype=252)])))
    assert len(replies) > 2 and sum(len(wire.records(chain.verify(reply))) for reply in replies) > 1000


def test_a_reply_with_no_room_for_its_signature_is_truncated(lab):
    big = wire.message([wire.question(f"big.{ZONE}", 16)])
    proxy, signer = lab()
    reply = tkey.exchange(proxy, big, signer)
    assert wire.flags(reply.plain) & wire.TC and not reply.records
    proxy, signer = lab(server="RSASHA256", server_args=["-b", "4096"])
    reply = wire.udp(proxy, signer.chain().sign(QUERY))
    assert wire.flags(reply) & wire.TC and not wire.records(reply)
    failed = nsupdate(proxy, f"prereq yxdomain nowhere.{ZONE}", args=["-k", signer.private_file])
    assert failed.returncode != 0 and "NXDOMAIN" in failed.stdout


def test_bad_key_files_are_explained(tmp_path):
    public, private = keygen(tmp_path, "a.test", "ED25519")
    (tmp_path / "mixed.key").write_text(keygen(tmp_path, "a.test", "ED25519")[0].read_text())
    (tmp_path / "mixed.private").write_text(private.read_text())
    (tmp_path / "zone.key").write_text("; a comment\n" + public.read_text().replace(" KEY ", " DNSKEY "))
    (tmp_path / "folded.key").write_text(
        public.read_text().replace(" IN KEY 512 3 15 ", " 60 key ( 512 3 15\n") + ")"
    )
    for setting, path, words in [
        ("KEYS__PUBLIC_FILES", tmp_path / "folded.key", "ok: SIG(0) keys: 1"),
        ("KEYS__PUBLIC_FILES", private, "this is the private half"),
        ("KEYS__PUBLIC_FILES", tmp_path / "zone.key", "zone.key:2: this is a zone's DNSKEY"),
        ("KEYS__PUBLIC_FILES", keygen(tmp_path, "b.test", "RSASHA256", "-b", "1024")[0], "2048 to 8192 bits"),
        ("KEYS__PUBLIC_FILES", keygen(tmp_path, "c.test", "ED448")[0], "SIG(0) needs Ed25519"),
        ("SIG0__KEY_FILE", tmp_path / "mixed.private", "does not belong to its .key file"),
        ("TKEY__RSA_KEY_FILE", private, "expected an RSA private key in PEM"),
        ("TKEY__MODES", "resolver-assigned", "needs tkey.rsa_key_file or tkey.key_wrap"),
    ]:
        result = cli("check", env={f"TSIG_PROXY_{setting}": str(path)})
        assert words in result.stdout and result.returncode == (0 if words.startswith("ok") else 1), (
            result.stdout
        )
        assert private.read_text().split("PrivateKey: ")[1].split()[0] not in result.stdout
