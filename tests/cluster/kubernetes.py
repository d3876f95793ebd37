"""kubectl, pointed at the throwaway cluster by the environment."""

import json

from lab.process import run


def kubectl(*args, stdin=None, check=True):
    result = run("kubectl", *args, stdin=stdin)
    assert not check or result.returncode == 0, result.stdout
    return result.stdout


def get(*args):
    text = kubectl("get", *args, "--output=json")
    return json.loads(text[text.index("{") :])


def apply(*objects, namespace="default"):
    listing = json.dumps({"apiVersion": "v1", "kind": "List", "items": objects})
    kubectl("apply", "--namespace", namespace, "--server-side", "--filename=-", stdin=listing)
