"""A cluster by kind, for a machine with a container engine."""

import os
import re
import subprocess

from lab.netns import inside


def output(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def start(stack, folder, archive):
    """The caller goes on in the node's network namespace, from which Services can be reached."""
    name = ["--name", folder.name.lower().replace("_", "-") + "x"]
    stack.callback(output, "kind", "delete", "cluster", *name)
    output("kind", "create", "cluster", "--wait", "5m", *name)
    output("kind", "load", "image-archive", archive, *name)
    config = output("kind", "get", "kubeconfig", *name)
    (folder / "kubeconfig").write_text(re.sub(r"server: \S+", "server: https://127.0.0.1:6443", config))
    node = output(
        "docker", "inspect", "--format={{.State.Pid}}", output("kind", "get", "nodes", *name).strip()
    )
    stack.enter_context(inside(os.open(f"/proc/{node.strip()}/ns/net", os.O_RDONLY)))
