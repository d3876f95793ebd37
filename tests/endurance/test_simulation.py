"""The store's simulation passes 100,000 seeds, and fails when any one fix is taken out."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()

# Each fix has its file, its text, the text that takes it out, and what the simulation must then say.
FIXES = {
    "keys that the store lost are written back": (
        "store/replicated.rs",
        "|| first <= cursor.id",
        "|| first <= cursor.id && false",
        "a key is lost|a revocation is undone",
    ),
    "revocations are stored": (
        "store/replicated.rs",
        "in &writes.revocations {",
        "in &writes.revocations[..0] {",
        "a revocation is undone|a key is lost|does not get through|a key works although",
    ),
    "a revoked key is not taken from the store": (
        "key/table/editor.rs",
        "self.refusal_reason(theirs)",
        "self.refusal_reason(theirs).filter(|_| false)",
        "a revocation is undone|a key is lost",
    ),
    "rival rotations have an order": (
        "key/table/entry.rs",
        "self.version.rotated_at, root, made_at",
        "Timestamp(0), root.map(|_| 0), made_at",
        "the replicas differ",
    ),
    "an overlap lasts only while both rotations allow it": (
        "key/table/entry.rs",
        "(later.version.rotations - earlier.version.rotations) as usize",
        "usize::MAX",
        "a revocation is undone",
    ),
    "a full store takes revocations": (
        "store/writer.rs",
        "is_some_and(TableChange::adds_key)",
        "is_some()",
        "does not get through",
    ),
    "a revoked key takes its successors along": (
        "key/table/revocations.rs",
        "successors: entry.successors()",
        "successors: None",
        "a revocation is undone",
    ),
    "a restored key is written back": (
        "key/table/editor.rs",
        "ours.supersedes(revocation))",
        "ours.supersedes(revocation) && false)",
        "the replicas differ|in force again",
    ),
    "a revoked key ends the keys negotiated from it": (
        "key/table/revoked_keys.rs",
        "filter(|_| !self.is_empty())",
        "filter(|_| false)",
        "a key works although",
    ),
    "an edit outlasts a rotation that did not know of it": (
        "key/table/entry.rs",
        "other.version.edit > self.version.edit",
        "other.version.edit > self.version.edit && false",
        "an edit of .* is undone",
    ),
    "replay entries are written back": (
        "store/replay.rs",
        "tokio::spawn(self.clone().write_back(attachment));",
        "",
        "applied twice",
    ),
    "updates wait for the write-back": (
        "store/replay.rs",
        "WRITE_BACK_TIME: Duration = Duration::from_secs(1)",
        "WRITE_BACK_TIME: Duration = Duration::ZERO",
        "applied twice",
    ),
    "a failed claim reconnects": (
        "store/replay.rs",
        "ATTEMPTS: usize = 3",
        "ATTEMPTS: usize = 1",
        "applied twice",
    ),
    "an update that waits through a reconnection is written back": (
        "store/replay.rs",
        "self.attached_since(at_first)",
        "self.attached_since(at_first).filter(|_| false)",
        "applied twice",
    ),
    "a replica that cannot read the store says so": (
        "store/mod.rs",
        "self.check_up()?;\n        let asked",
        "if self.check_up().is_err() { return Ok(()); }\n        let asked",
        "a key is lost|a revocation is undone",
    ),
}

# So few seeds show these faults that their search begins near one.
FIRST_SEEDS = {"an update that waits through a reconnection is written back": 36_400}


def simulate(root, seeds, *options, first=0):
    command = ["cargo", "test", "--locked", "--lib", *options, "replicas_keep_their_guarantees"]
    env = os.environ | {"SIMULATION_SEEDS": f"{first}..{first + seeds}", "CARGO_TARGET_DIR": str(TARGET)}
    return subprocess.run(command, cwd=root, env=env, capture_output=True, text=True)


@pytest.mark.timeout(3600)
def test_100_000_seeds():
    result = simulate(ROOT, 100_000, "--release")
    assert "1 passed" in result.stdout, result.stdout + result.stderr


@pytest.fixture(scope="module")
def copy():
    copy = TARGET / "without-fix"
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns("target", ".git", TARGET.name))
    yield copy
    shutil.rmtree(copy)


@pytest.mark.parametrize("fix", FIXES)
def test_it_fails_without(copy, fix):
    name, text, without, complaints = FIXES[fix]
    path = copy / "src" / name
    source = path.read_text()
    assert source.count(text) == 1
    path.write_text(source.replace(text, without))
    result = simulate(copy, 2000, first=FIRST_SEEDS.get(fix, 0))
    path.write_text(source)
    lines = [line for line in result.stdout.splitlines() if line.startswith("seed ")]
    print(f"without '{fix}':", *lines)
    assert lines and any(re.search(complaints, line) for line in lines), result.stderr
