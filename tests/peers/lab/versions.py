"""The commands of the servers that the tests have in two versions: the system's, and Debian 13's."""

import os
import shutil
from pathlib import Path

from .process import program

BIND_VERSIONS = ["system", "9.20"]
ENGINES = ["redis", "valkey"]

# `tests/run.sh --newest` sets this, for every test that does not choose a version itself.
_NEWEST = "NEWEST_PEERS" in os.environ
DEFAULT_BIND, DEFAULT_ENGINE = BIND_VERSIONS[_NEWEST], ENGINES[_NEWEST]


def debian_13_program(variable, name):
    """The command that runs a program with its own libraries, from the folder that `variable` names."""
    root = Path(os.environ[variable])
    (path,) = root.glob(f"usr/*bin/{name}")
    (loader,) = root.glob("usr/lib/*-linux-*/ld-linux*")
    return [loader, "--library-path", loader.parent, path]


def bind_program(name, version):
    """The command that runs one of BIND's programs."""
    return [program(name)] if version == "system" else debian_13_program("BIND_9_20", name)


def named_program(folder, version):
    """AppArmor keeps the installed named out of temporary folders, so a copy in `folder` is run."""
    return [shutil.copy(program("named"), folder)] if version == "system" else bind_program("named", version)


def engine_program(engine):
    return [program("redis-server")] if engine == "redis" else debian_13_program("VALKEY", "valkey-server")
