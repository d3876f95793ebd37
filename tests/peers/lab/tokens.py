"""Admin tokens of each kind."""

import json

A, B = "a.example.test", "b.example.test"
SCOPES = {
    "reader": {"access": "read"},
    "writer": {"access": "write"},
    "team-a": {"access": "write", "keys": ["team-a-*"], "zones": [A, f"*.{A}"]},
    "team-a-reader": {"keys": ["team-a-*"]},
    "by-keys": {"access": "write", "keys": ["team-a-*"]},
    "by-zones": {"access": "write", "zones": [A]},
}


def secret(name):
    return f"the-secret-of-the-token-{name}"


def entry(name, **fields):
    fields = {"name": name, "file": f"{name}.token"} | fields
    return "[[http.token]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in fields.items())


SETTINGS = "".join(entry(name, **fields) for name, fields in SCOPES.items())
FILES = {f"{name}.token": secret(name) for name in SCOPES}
