"""A BIND whose journal is on a disk that a test can slow down."""

from pathlib import Path

from .process import run
from .servers import Bind


class SlowDiskBind(Bind):
    def __init__(self, folder, **options):
        super().__init__(folder, **options)
        built = run("cc", "-shared", "-fPIC", "-o", folder / "slow.so", Path(__file__).with_suffix(".c"))
        assert built.returncode == 0, built.stdout
        self.env = {"LD_PRELOAD": f"{folder}/slow.so", "DISK_DELAY_FILE": f"{folder}/delay"}

    def start(self):
        self.spawn(*self.command, "-g", "-n", "2", "-c", self.folder / "named.conf")
        self.await_log(" running\n")

    def take_over_each_update(self, seconds):
        """BIND syncs its journal twice for an update."""
        (self.folder / "delay").write_text(str(int(seconds * 500)))
