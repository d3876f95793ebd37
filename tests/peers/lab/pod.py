"""What the kubelet and the container runtime do, with this machine's programs for images."""

import base64
import os
import re
import shlex
import signal
import tempfile
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .netns import SERVER
from .process import Server, eventually, program, run
from .servers import BINARY


class Container(Server):
    """Sees a read-only root with /usr and its `mounts`, as a user with no capability but `caps`."""

    def __init__(self, folder, command, user, mounts, env=(), group=None, caps=(), busybox=False):
        super().__init__(folder)
        (root := folder / "root").mkdir()
        folders = ["usr", "dev", "proc", "etc", "bin", "sbin", "lib", "lib64"]
        lines = [f"mount -t tmpfs -o mode=755 root {root}", f"cd {root}", "mkdir etc image"]
        for name in folders:
            if Path("/", name).is_symlink():
                lines.append(f"cp -P /{name} .")
            elif name != "etc" and Path("/", name).exists():
                lines.append(f"mkdir {name}; mount --rbind /{name} {name}")
        lines.append(f"touch image/tsig-proxy; mount --bind {BINARY} image/tsig-proxy")
        if busybox:
            lines.append(f"ln -s {program('busybox')} image/ip")
        for path, (source, read_only) in mounts.items():
            lines.append(f"mkdir -p .{path}; mount --bind {'-r' * read_only} {source} .{path}")
        kept = ",".join(["-all", *(f"+{cap.lower()}" for cap in caps)])
        drop = f"setpriv --reuid {user} --regid {user} --groups {group or user}"
        drop += f" --no-new-privs --bounding-set {kept}"
        settings = [
            "PATH=/image:/usr/sbin:/usr/bin:/bin",
            *(f"{name}={value}" for name, value in dict(env).items()),
        ]
        lines += ["mount -o remount,ro .", f"exec chroot . {drop} env -i {shlex.join([*settings, *command])}"]
        self.script = "\n".join(lines)

    def start(self):
        self.spawn(program("unshare"), "--mount", "sh", "-ec", self.script)

    def succeeds(self):
        assert self.process.wait(60) == 0, self.log


class Pod:
    """`objects` has the ConfigMaps and Secrets that `spec` names. `start` is the fixture."""

    def __init__(self, start, folder, spec, objects, claims=()):
        self.start, self.spec, self.objects = start, spec, objects
        self.group = spec.get("securityContext", {}).get("fsGroup", 0)
        self.volumes = {
            name: folder / name for name in [*claims, *(volume["name"] for volume in spec.get("volumes", []))]
        }
        for path in self.volumes.values():
            path.mkdir(parents=True)
            os.chown(path, 0, self.group)
            path.chmod(0o2775)
        self.sync()

    def sync(self):
        for volume in self.spec.get("volumes", []):
            if kind := next((kind for kind in ("configMap", "secret", "projected") if kind in volume), None):
                sources = volume[kind].get("sources", [volume])
                files = {name: data for source in sources for name, data in self._files(source).items()}
                self._publish(self.volumes[volume["name"]], files, volume[kind].get("defaultMode", 0o644))

    def _files(self, source):
        if "configMap" in source:
            data = self.objects["ConfigMap", source["configMap"]["name"]]["data"]
            return {name: text.encode() for name, text in data.items()}
        secret = source["secret"]
        data = self.objects["Secret", secret.get("secretName") or secret["name"]]["data"]
        items = secret.get("items", [{"key": key, "path": key} for key in data])
        return {item["path"]: base64.b64decode(data[item["key"]]) for item in items}

    def _publish(self, path, files, mode):
        """A new dated folder, then the swap of `..data`, then the visible links."""
        dated = Path(tempfile.mkdtemp(prefix="..2026_", dir=path))
        dated.chmod(0o2755)
        for name, data in files.items():
            (dated / name).write_bytes(data)
            (dated / name).chmod(mode)
        (path / "..data_tmp").symlink_to(dated.name)
        (path / "..data_tmp").replace(path / "..data")
        visible = {link.name for link in path.iterdir() if not link.name.startswith("..")}
        for name in files.keys() - visible:
            (path / name).symlink_to(f"..data/{name}")
        for name in visible - files.keys():
            (path / name).unlink()

    def run(self, container, command=None):
        security = container["securityContext"]
        return self.start(
            Container,
            command or container.get("command", ["tsig-proxy"]) + container.get("args", []),
            security["runAsUser"],
            {
                mount["mountPath"]: (self.volumes[mount["name"]], mount.get("readOnly", False))
                for mount in container.get("volumeMounts", [])
            },
            {variable["name"]: variable["value"] for variable in container.get("env", [])},
            self.group,
            security["capabilities"].get("add", []),
            "busybox" in container["image"],
        )

    def boot(self):
        self.sidecars = []
        for container in self.spec.get("initContainers", []):
            process = self.run(container)
            if container.get("restartPolicy") == "Always":
                process.await_log("listening")
                assert probe(container, "startupProbe")
                assert not probe(container, "readinessProbe")
                self.sidecars.append((container, process))
            else:
                process.succeeds()
        self.main = [(container, self.run(container)) for container in self.spec["containers"]]
        self.named = {
            container["name"]: (container, process) for container, process in self.sidecars + self.main
        }
        for container, _ in self.named.values():
            for kind in container.keys() & {"readinessProbe", "livenessProbe"}:
                eventually(lambda: probe(container, kind), kind)  # noqa: B023

    def stop(self):
        """Every hook runs at once. The sidecars get their signal after the main containers have ended."""

        def run_hook(container, process):
            if hook := container.get("lifecycle", {}).get("preStop"):
                # In a container of its own, the program would be process 1.
                command = [
                    re.sub(r"(?<=/proc/)1|(?<=kill )1", str(process.process.pid), word)
                    for word in hook["exec"]["command"]
                ]
                assert run(*command).returncode == 0

        def stop_one(process):
            process.process.send_signal(signal.SIGTERM)
            process.succeeds()

        with ThreadPoolExecutor() as pool:
            hooks = [pool.submit(run_hook, *pair) for pair in self.sidecars]
            list(pool.map(lambda pair: (run_hook(*pair), stop_one(pair[1])), self.main))
            for hook, (_, process) in reversed(list(zip(hooks, self.sidecars, strict=True))):
                hook.result()
                stop_one(process)


def probe(container, kind):
    target = container[kind]["httpGet"]
    try:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return direct.open(f"http://{SERVER}:{target['port']}{target['path']}", timeout=5).status == 200
    except OSError:
        return False
