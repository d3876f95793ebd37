"""What each release offered and stored. A release is recorded once, and its files never change.

To record one, run this as root in tests/peers, with that release's binary and files:

    PROXY_BINARY=BINARY python -m lab.releases CHECKOUT ../fixtures/released/VERSION

Then add settings files that use its new settings. Two releases call themselves 0.1.0, so the later one's
folder also has its commit in the name.
"""

import base64
import contextlib
import gzip
import json
import shutil
import sys
import tempfile
import time
from pathlib import Path

from . import interface, tkey
from .keys import CLIENT, Key
from .netns import Site
from .redis import Redis
from .servers import ZONE, Bind, Proxy, cli
from .sig0 import Pair
from .tkey import Dh, Ecdh, ResolverAssigned, ServerAssigned

RELEASED = Path(__file__).parents[2] / "fixtures" / "released"
HOUR = 3600
STORE_SETTINGS = """
grant = [{ identity = "*.example.test", allow = ["update", "tkey"] }]
tkey.domain = "ns1.example.test"
tkey.modes = ["ecdh", "dh", "server-assigned", "resolver-assigned"]
tkey.key_wrap = ["aes"]
tkey.max_lifetime = "30d"
keys.backup_key_file = "backup-key"
"""
STORE_FILES = {"backup-key": Key("backup").base64}


def _export(proxy):
    result = cli("keys", "export", "--config", proxy.config, proxy.folder / "backup")
    assert result.returncode == 0, result.stdout
    return (proxy.folder / "backup").read_bytes()


def _fill(proxy, signer):
    """Makes a key of every kind. The overlap ends after 1 hour, `expiring` after 3, and TKEY's after 5."""
    life = {"lifetime": 5 * HOUR}
    narrow = {
        "allow": ["update", "tkey"],
        "zones": [ZONE],
        "names": [f"*.apps.{ZONE}"],
        "except_names": [f"*.excepted.apps.{ZONE}"],
        "types": ["A"],
        "from": ["127.0.0.1/32"],
    }
    others = [
        {"allow": ["transfer"], "require_tls": True},
        {"allow": ["update"], "names": ["_srv.*.other.test"], "except_types": ["NS"], "targets": ["*.self"]},
    ]
    keys = {
        "granted": proxy.create("granted", algorithm="hmac-sha512", grants=[narrow, *others]),
        "without grants": proxy.create("bare", grants=[]),
        "expiring": proxy.create("expiring", expires_in=3 * HOUR),
        "old secret": proxy.create("rotated"),
        "revoked": proxy.create("revoked"),
    }
    keys["from the old secret"] = Ecdh(**life).run(proxy, keys["old secret"])
    keys["new secret"] = proxy.rotate(keys["old secret"], overlap=HOUR)
    keys["from granted"] = Ecdh(**life).run(proxy, keys["granted"])
    keys["from sig0"] = Ecdh(**life).run(proxy, signer)
    keys["ecdh"] = Ecdh(**life).run(proxy, CLIENT)
    keys["dh"] = Dh(**life).run(proxy, CLIENT)
    keys["server-assigned"] = ServerAssigned(**life).run(proxy, CLIENT)
    keys["resolver-assigned"] = ResolverAssigned("aes", **life).run(proxy, CLIENT)
    # Only the stored lineage ties this key to "ecdh", as the key between them is gone.
    between = Ecdh(**life).run(proxy, keys["ecdh"])
    keys["descendant of ecdh"] = Ecdh(**life).run(proxy, between)
    assert tkey.delete(proxy, between, CLIENT) == 0
    earlier_backup = _export(proxy)
    proxy.revoke(keys["revoked"])
    _export(proxy)
    listing = [key for key in proxy.listing() if key["source"] in ("api", "tkey")]
    proxy.process.terminate()
    assert proxy.process.wait(60) == 0
    return {
        "time": int(time.time()),
        "backup before the revocation": base64.b64encode(earlier_backup).decode(),
        "keys": {role: key.line for role, key in keys.items()},
        "listing": [{field: key[field] for field in key.keys() - {"last_used"}} for key in listing],
    }


def _record_stores(start, scratch, out):
    server = Pair(scratch, f"ns1.{ZONE}")
    signer = Pair(scratch, f"signer.{ZONE}", server=server)
    shutil.copy(signer.public_file, out / "signer.key")
    settings = f'keys.public_files = ["{signer.public_file}"]\nsig0.key_file = "{server.private_file}"'
    settings += STORE_SETTINGS
    bind, redis = start(Bind), start(Redis)
    stores = {
        "keys.redb": (scratch, f'state_dir = "{scratch}"'),
        "dump.rdb": (redis.folder, redis.settings),
        "backup": (None, 'state_dir = "state"'),
    }
    for name, (folder, store) in stores.items():
        proxy = start(Proxy, bind, settings + store, files=STORE_FILES)
        expected, folder = _fill(proxy, signer), folder or proxy.folder
        redis("SAVE")
        (out / f"{name}.gz").write_bytes(gzip.compress((folder / name).read_bytes(), mtime=0))
        (out / f"{name}.json").write_text(json.dumps(expected, indent=1, sort_keys=True) + "\n")


def record(checkout, out):
    out.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as servers:

        def start(kind, *args, **options):
            server = kind(Path(tempfile.mkdtemp(dir=scratch)), *args, **options)
            servers.callback(server.kill)
            server.start()
            return server

        lists = interface.collect(start, Path(scratch), checkout) | {"links": interface.links(checkout)}
        with contextlib.closing(Site()) as site, site.server():
            lists["in-place"] = interface.in_place(start)
        for name, lines in lists.items():
            (out / f"{name}.txt").write_text("".join(f"{line}\n" for line in lines))
        _record_stores(start, Path(scratch), out)


if __name__ == "__main__":
    record(*map(Path, sys.argv[1:]))
