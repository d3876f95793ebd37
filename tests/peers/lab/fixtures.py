"""Stores written by earlier versions. They are never written again: each later version must open them."""

import base64
import json
from pathlib import Path

from .keys import Key
from .tkey import accepts

FORMAT_1 = Path(__file__).parents[2] / "fixtures" / "format-1"
SETTINGS = f'keys.public_files = ["{FORMAT_1}/signer.key"]\n'


def check_format_1(proxy, store):
    expected = json.loads((FORMAT_1 / "expected.json").read_text())[store]
    listed = {key["name"]: key for key in proxy.listing() if key["source"] != "file"}
    assert listed.keys() == {key["name"] for key in expected["listing"]}
    for key in expected["listing"]:
        assert key.items() <= listed[key["name"]].items()
    for name, algorithm, secret, works in expected["secrets"]:
        assert accepts(proxy, Key(name, algorithm, base64.b64decode(secret))) == works, name
