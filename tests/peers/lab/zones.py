"""Zones that BIND's tools sign."""

from .process import run
from .servers import APEX


def tool(folder, *command):
    result = run(*command, cwd=folder)
    assert result.returncode == 0, result.stdout
    return result.stdout.split()[-1] if result.stdout else None


def sign(folder, zone, records, *options):
    """Returns the file of the key-signing key."""
    ksk = tool(folder, "dnssec-keygen", "-q", "-a", "ECDSAP256SHA256", "-f", "KSK", zone)
    tool(folder, "dnssec-keygen", "-q", "-a", "ECDSAP256SHA256", zone)
    (folder / zone).write_text(APEX + records)
    tool(folder, "dnssec-signzone", "-q", "-S", "-g", "-P", "-O", "full", *options, "-o", zone, zone)
    return folder / f"{ksk}.key"
