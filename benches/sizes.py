"""The scenarios that measure many keys, many grants, many zones and large zones."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import dns.update
from lab import wire
from lab.clients import dig
from lab.keys import CLIENT, Key
from lab.large import PatientProxy, in_many_files, in_one_file, megabytes
from lab.process import Server
from lab.servers import ZONE, Bind, Proxy
from rig import FORWARDER_CORE, MIXED, Load, Rig, cpu, find, on, peak_megabytes
from table import figure, ratio


def zone_of(rig: Rig, records: int) -> Bind:
    return rig.bind("".join(f"r{n} A 192.0.2.1\n" for n in range(records - len(MIXED))))


def seconds_to_transfer(server: Server, records: int) -> float:
    began = time.monotonic()
    with on(FORWARDER_CORE):
        report = dig(server, "+noall", "+stats", ZONE, "AXFR", key=CLIENT)
    assert int(find(r"XFR size: (\d+)", report)) > records
    return time.monotonic() - began


def transfer(rig: Rig) -> None:
    proxy = rig.proxy(bind := zone_of(rig, 1_000_000))
    ours, theirs = rig.medians(lambda server: seconds_to_transfer(server, 1_000_000), proxy, bind)
    ratio("signed AXFR of 1,000,000 records", ours, theirs, "BIND direct", "s")
    figure("peak memory during it", f"{peak_megabytes(proxy):.1f} MB")


def keys(rig: Rig) -> None:
    bind = rig.bind()
    many, few = rig.proxy(bind, keys=100_000), rig.proxy(bind)
    ours, theirs = rig.micros(Load(many, many.keys[77777]), Load(few, CLIENT))
    ratio("CPU per query with 100,000 keys", ours, theirs, "10 keys")
    figure("peak memory with 100,000 keys", f"{peak_megabytes(many):.1f} MB")

    def start_up(proxy: Proxy) -> float:
        proxy.kill()
        began = time.monotonic()
        proxy.start()
        return (time.monotonic() - began) * 1000

    small, large = rig.medians(start_up, few, many)
    figure("start to ready, to within 20 ms", f"{small:.0f} ms", f"100,000 keys {large:.0f}")


def usage(rig: Rig) -> None:
    """Each of 100,000 keys deletes a record of its own. These are single readings."""
    bind, count = rig.bind(), 100_000
    updates = [dns.update.UpdateMessage(ZONE) for _ in range(count)]
    for number, update in enumerate(updates):
        update.delete(f"_acme-challenge.host{number}", "TXT")
    messages = [update.to_wire() for update in updates]

    def peak_after_updates(settings: str, signer: Callable[[Proxy, int], Key]) -> float:
        proxy = rig.proxy(bind, f"{settings}\nlimits.replay_entries = {4 * count}", keys=count)
        with wire.Connection.to(proxy) as connection:
            for first in range(0, count, 20):
                batch = range(first, first + 20)
                connection.send(*(wire.Chain(signer(proxy, n)).sign(messages[n]) for n in batch))
                assert all(wire.rcode(connection.receive()) == 0 for _ in batch)
        # Reading the record saves it.
        assert proxy.api("GET", f"/usage/{signer(proxy, count - 1).name}")["requests"]
        peak = peak_megabytes(proxy)
        proxy.kill()
        return peak

    for where, settings in ("in memory", ""), ("with state_dir", 'state_dir = "state"'):
        many = peak_after_updates(settings, lambda proxy, number: proxy.keys[number])
        one = peak_after_updates(settings, lambda *_: CLIENT)
        figure(f"peak memory with 100,000 used keys, {where}", f"{many:.1f} MB", f"one used key {one:.1f}")


def globs(rig: Rig) -> None:
    """The client's own grant comes last, and has a glob of the same shape."""
    bind = rig.bind()

    def granting(identities: list[str]) -> Load:
        grants = "".join(f'[[grant]]\nidentity = "{glob}"\nallow = ["update"]\n' for glob in identities)
        return Load(rig.proxy(bind, grants), CLIENT)

    for shape, own in [
        ("*.team{}.test", "*.example.test"),
        ("team{}-*", "client*"),
        ("*-team{}-*", "*.example.*"),
    ]:
        many = granting([shape.format(n) for n in range(10_000)] + [own])
        ours, theirs = rig.micros(many, granting([CLIENT.name]))
        ratio(
            f"CPU per signed query with 10,000 identities like {shape.format('N')}", ours, theirs, "one name"
        )


def zones(rig: Rig) -> None:
    """Secondary zones with three lists each. These are single readings."""
    bind = rig.bind()
    for layout, count in [
        (in_one_file, 100_000),
        (in_one_file, 1_000_000),
        (in_many_files, 20_000),
    ]:
        named_conf = layout(Path(tempfile.mkdtemp(dir=rig.folder)), count)
        proxy = rig.start(PatientProxy, bind, f'upstream.named_conf = "{named_conf}"', keys=[])
        what = f"{count:,} zones {layout.__name__.replace('_', ' ')}"
        figure(f"CPU to load {what}", f"{cpu(proxy):.2f} s")
        for when, reloads in ("at start", 0), ("after five reloads", 5):
            for _ in range(reloads):
                proxy.reload()
            figure(f"memory {when}", f"{megabytes(proxy):.0f} MB", f"peak {peak_megabytes(proxy):.0f}")
        time.sleep(1)
        before = cpu(proxy)
        time.sleep(45)
        figure("idle CPU", f"{(cpu(proxy) - before) / 0.45:.2f}% of a core")
        proxy.kill()


def growth(rig: Rig) -> None:
    """Ten times the work should take at most ten times as much."""
    bind = rig.bind()

    def load(keys: int, grants: int) -> Proxy:
        grant = '[[grant]]\nidentity = "key{}.{}"\nallow = ["update"]\nnames = ["self"]\n'
        return rig.proxy(bind, "".join(grant.format(n, ZONE) for n in range(grants)), keys)

    def seconds_to_load(proxy: Proxy) -> float:
        with on(FORWARDER_CORE):
            proxy.restart()
        return cpu(proxy)

    for what, large, small in [
        ("500,000 keys", load(500_000, 0), load(50_000, 0)),
        ("50,000 grants", load(10, 50_000), load(10, 5000)),
    ]:
        ours, theirs = rig.medians(seconds_to_load, large, small)
        ratio(f"CPU to load {what}", ours, theirs, "a tenth as many", "s")
        ratio("peak memory with them", peak_megabytes(large), peak_megabytes(small), "a tenth as many", "MB")
        ours, theirs = rig.micros(Load(large, CLIENT), Load(small, CLIENT))
        ratio("CPU per query with them", ours, theirs, "a tenth as many")

    def millis(zone: tuple[Proxy, int]) -> float:
        before = cpu(zone[0])
        seconds_to_transfer(*zone)
        return (cpu(zone[0]) - before) * 1000

    zones = [(rig.proxy(zone_of(rig, records)), records) for records in (1_000_000, 100_000)]
    ours, theirs = rig.medians(millis, *zones)
    ratio("CPU to relay 1,000,000 records", ours, theirs, "a tenth as many", "ms")
    large, small = (peak_megabytes(proxy) for proxy, _ in zones)
    ratio("peak memory with them", large, small, "a tenth as many", "MB")
