"""The commands of docs/tutorial.md do what the page says, in one shell and against a real BIND.

The first `sh` block opens the shell, and each later one is a step.
 The `text` block after it, if any, is all that the step prints. Every
command must succeed, unless the prose before that output says "exits with status N".
"""

import os
import re
import shlex
import signal
import subprocess
from dataclasses import dataclass
from pathlib import Path

import dns.query
import dns.tsig
import dns.zone
import pytest
from lab.netns import inside
from lab.process import eventually
from lab.servers import BINARY, ZONE

PAGE = Path(__file__).parents[2] / "docs/tutorial.md"
pytestmark = pytest.mark.root

# A reader types more slowly than servers start and logs are written. A step that begins with one of
# these programs changes nothing, so the test may repeat it until its output is there.
READ_ONLY = ("dig ", "curl ", "grep ")


@dataclass
class Step:
    commands: str
    output: str
    failures: list[int]


def steps_of(page):
    for part in page.split("```sh\n")[1:]:
        commands, rest = part.split("```\n", 1)
        prose, _, rest = rest.partition("```text\n")
        failures = [int(status) for status in re.findall(r"exits with status (\d+)", prose)]
        yield Step(commands, rest.partition("```")[0], failures)


def is_shown_by(expected, output):
    """Compares line by line. `…` stands for any text within a line, and the width of spaces is free."""
    expected, output = ([" ".join(line.split()) for line in text.splitlines()] for text in (expected, output))
    pattern = ".*".join(map(re.escape, "\n".join(expected).split("…")))
    return re.fullmatch(pattern, "\n".join(output)) is not None


class Shell:
    """One bash that runs step after step, and so keeps its folder, variables and jobs."""

    def __init__(self, folder, command):
        self.folder = folder
        (folder / "bin").mkdir()
        (folder / "bin/tsig-proxy").symlink_to(Path(BINARY).resolve())
        env = {"PATH": f"{folder}/bin:{os.environ['PATH']}", "HOME": str(folder)}
        words = shlex.split(command.replace("$PATH", env["PATH"]))
        self.process = subprocess.Popen(
            words, stdin=subprocess.PIPE, text=True, cwd=folder, env=env, start_new_session=True
        )

    def run(self, commands):
        """Returns the output, and the exit status of each command that failed."""
        script, output, failures, done = (self.folder / name for name in ("step", "out", "failures", "done"))
        done.unlink(missing_ok=True)
        failures.write_text("")
        script.write_text(f"trap 'echo $? >>{failures}' ERR\n{commands}trap - ERR\n")
        self.process.stdin.write(f"set -o pipefail; source {script} </dev/null >{output} 2>&1; : >{done}\n")
        self.process.stdin.flush()
        eventually(done.exists, f"the end of\n{commands}", 60)
        return output.read_text(), [int(status) for status in failures.read_text().split()]

    def follow(self, step):
        def goes_as_shown():
            nonlocal output, failures
            output, failures = self.run(step.commands)
            return failures == step.failures and is_shown_by(step.output, output)

        output = failures = None
        try:
            eventually(goes_as_shown, "a step", 30 if step.commands.startswith(READ_ONLY) else 0)
        except AssertionError as error:
            raise AssertionError(f"{step}\nhad the failures {failures} and printed:\n{output}") from error

    def close(self):
        os.killpg(self.process.pid, signal.SIGKILL)
        self.process.communicate()


@pytest.fixture
def shell(tmp_path):
    opening = next(steps_of(PAGE.read_text()))
    shell = Shell(tmp_path, opening.commands.removeprefix("sudo "))
    yield shell
    shell.close()


def addresses_in_bind(shell, key_file):
    """The zone's address records, asked of BIND itself and not through the proxy."""
    key = dns.tsig.Key("proxy-to-bind", re.search(r'secret "(.*)"', key_file.read_text())[1])
    with open(f"/proc/{shell.process.pid}/ns/net") as network, inside(network.fileno()):
        zone = dns.zone.from_xfr(dns.query.xfr("127.0.0.1", ZONE, keyring=key, lifetime=10))
    return {str(name): data.address for name, _, data in zone.iterate_rdatas("A")}


def test_the_tutorial_goes_as_shown(shell):
    _, *steps, clean_up = steps_of(PAGE.read_text())
    folder = shell.folder / "tsig-tutorial"

    for step in steps:
        shell.follow(step)
    added = dict.fromkeys(["before", "www.apps", "db.apps", "printer", "after", "gate.apps"], "192.0.2.10")
    assert addresses_in_bind(shell, folder / "upstream.key") == {"ns1": "127.0.0.1", **added}

    shell.follow(clean_up)
    assert not folder.exists() and shell.run("jobs -r\n") == ("", [])
