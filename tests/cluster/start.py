"""Starts a throwaway cluster, runs the command in the arguments on its network, and removes it."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import images
import kind
import qemu


def has_container_engine():
    if not (shutil.which("kind") and shutil.which("docker")):
        return False
    return subprocess.run(["docker", "info"], capture_output=True).returncode == 0


def main():
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cluster-")))
        # Nothing reads or writes the user's own kubeconfig, or Helm's.
        os.environ["KUBECONFIG"] = str(folder / "kubeconfig")
        for name in [
            name for name in os.environ if name.startswith("HELM_KUBE") or name.lower().endswith("_proxy")
        ]:
            del os.environ[name]
        for home in ("HELM_CACHE_HOME", "HELM_CONFIG_HOME", "HELM_DATA_HOME", "KUBECACHEDIR"):
            os.environ[home] = str(folder / home.lower())
        (kind if has_container_engine() else qemu).start(stack, folder, images.build(folder))
        print(f"The cluster is up. Its files are in {folder}.", flush=True)
        return subprocess.run(sys.argv[1:], env=os.environ | {"THROWAWAY_CLUSTER": "1"}).returncode


if __name__ == "__main__":
    sys.exit(main())
