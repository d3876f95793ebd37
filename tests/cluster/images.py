"""Container images made of this machine's programs, so that the cluster pulls nothing."""

import hashlib
import io
import json
import os
import re
import subprocess
import tarfile
from pathlib import Path

from lab.process import program

PROXY, RELEASED_PROXY = "tsig-proxy:current", "tsig-proxy:0.1.0"
BIND_9_18, BIND_9_20 = (f"internetsystemsconsortium/bind9:{version}" for version in ("9.18", "9.20"))
BUSYBOX = "busybox:1.37"
LOADER = "/lib64/ld-linux-x86-64.so.2"
LIBRARIES = "usr/lib/x86_64-linux-gnu"


def with_libraries(programs, root=Path("/")):
    """Maps paths in an image to the files of `programs`, and of the libraries that they have in `root`."""
    loader = root / LIBRARIES / Path(LOADER).name
    files = {LOADER: loader, **programs}
    for source in programs.values():
        command = [loader, "--library-path", root / LIBRARIES, "--list", source]
        listing = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        files |= {f"/{LIBRARIES}/{name}": path for name, path in re.findall(r"(lib\S+) => (\S+)", listing)}
    return files


def layer(files):
    """Every image has BusyBox for its shell and tools, as ISC's images do."""
    applets = subprocess.run([program("busybox"), "--list"], capture_output=True, text=True).stdout.split()
    files = with_libraries({"/bin/busybox": program("busybox")}) | files
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", dereference=True) as archive:
        for path, source in files.items():
            archive.add(source, path.lstrip("/"))
        for applet in set(applets) - {Path(path).name for path in files}:
            link = tarfile.TarInfo(f"bin/{applet}")
            link.type, link.linkname = tarfile.SYMTYPE, "busybox"
            archive.addfile(link)
    return buffer.getvalue()


def proxy(binary):
    return with_libraries({"/usr/local/bin/tsig-proxy": binary, "/usr/bin/getent": program("getent")})


def bind(root):
    paths = ["/usr/sbin/named", "/usr/bin/dig", "/usr/bin/nsupdate"]
    return with_libraries({path: root / path[1:] for path in paths}, root)


def build(folder):
    """Writes all images into one archive, as `docker save` does, and returns its path."""
    sidecar = {"Entrypoint": ["tsig-proxy"], "Cmd": ["run"], "User": "65532:65532"}
    images = {
        BUSYBOX: ({}, {"Cmd": ["sh", "-c", "trap exit TERM INT; sleep 2147483647 & wait"]}),
        PROXY: (proxy(os.environ["PROXY_BINARY"]), sidecar),
        RELEASED_PROXY: (proxy(os.environ["RELEASED_BINARY"]), sidecar),
        BIND_9_18: (bind(Path("/")), {}),
        BIND_9_20: (bind(Path(os.environ["BIND_TOOLS_9_20"])), {}),
    }
    with tarfile.open(folder / "images.tar", "w") as archive:

        def add(data, name=None):
            entry = tarfile.TarInfo(name or hashlib.sha256(data).hexdigest())
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
            return entry.name

        manifest = []
        for tag, (files, settings) in images.items():
            digest = add(layer(files))
            config = {
                "architecture": "amd64",
                "os": "linux",
                "config": {"Env": ["PATH=/usr/local/bin:/usr/sbin:/usr/bin:/bin"], **settings},
                "rootfs": {"type": "layers", "diff_ids": [f"sha256:{digest}"]},
            }
            manifest.append(
                {"Config": add(json.dumps(config).encode()), "RepoTags": [tag], "Layers": [digest]}
            )
        add(json.dumps(manifest).encode(), "manifest.json")
    return folder / "images.tar"
