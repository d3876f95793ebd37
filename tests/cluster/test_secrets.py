"""Installing, rotating, rolling back and upgrading, under Helm 3 and 4."""

import base64
import json
import os
import re

import pytest
from lab.keys import Key
from lab.process import run
from release import HELMS, PATIENCE, Release

GRANTS = {"grant": [{"identity": name, "allow": ["update", "transfer"]} for name in ("updater", "second")]}
TWO_KEYS = {"keys": {"generate": ["updater", "second"]}, "config": GRANTS}
QUICK = {"shutdownDelaySeconds": 0}


def edit(release, suffix, **entries):
    release.kubectl(
        "patch",
        "secret",
        release.name + suffix,
        "--patch-file=/dev/stdin",
        stdin=json.dumps({"stringData": entries}),
    )


@pytest.mark.parametrize("helm", HELMS)
def test_the_life_of_a_release(namespace, helm):
    release = Release(namespace, helm)
    notes = release.apply(QUICK).partition("NOTES:")[2]
    assert release.helm("test", "--logs").count("status: NOERROR") == 2
    commands = "\n".join(re.findall(r"(?m)^  (.*)", notes))
    result = run("sh", "-ec", commands, timeout=PATIENCE)
    dns, first = release.service(), release.key()
    assert result.returncode == 0 and "www.example.test" in dns.zone(first), result.stdout
    assert set(release.secret("-key-updater")) == {"name", "algorithm", "secret", "tsig.key"}
    pod = release.get("pod", "-0")["metadata"]["uid"]

    release.apply(QUICK | TWO_KEYS)
    release.sync()
    dns.await_key(second := release.key("second"))
    release.helm("rollback", "1")
    assert release.key("second") == second and release.secret("-secrets")["second"] == second.base64
    release.apply(QUICK | TWO_KEYS)
    assert release.key("second") == second

    release.kubectl("delete", "secret", f"{release.name}-key-updater")
    chosen = Key("second", secret=os.urandom(32))
    edit(release, "-key-second", secret=chosen.base64 + "\n")
    release.apply(QUICK | TWO_KEYS)
    release.helm("rollback", "2")
    release.sync()
    dns.await_key(rotated := release.key())
    assert rotated != first and chosen.base64 in release.secret("-key-second")["tsig.key"]
    assert not dns.accepts(first) and not dns.accepts(second) and dns.add("rotated", chosen) == ""
    assert release.get("pod", "-0")["metadata"]["uid"] == pod

    for suffix, entry in (("-keys", "updater.key"), ("-key-updater", "tsig.key")):
        before = release.secret(suffix)[entry]
        edit(release, suffix, **{entry: first.statement})
        assert "has been edited" in release.apply(QUICK | TWO_KEYS, check=False)
        edit(release, suffix, **{entry: before})
    for persistence in ({"zonesSize": "500Mi"}, {"enabled": False}, {"storageClass": "other"}):
        assert "cannot change" in release.apply(QUICK | {"persistence": persistence}, check=False)

    release.kubectl("delete", "statefulset", release.name, "--cascade=orphan")
    release.apply(QUICK | TWO_KEYS | {"persistence": {"zonesSize": "500Mi"}})
    assert dns.has("rotated")

    release.helm("uninstall")
    release.apply(QUICK | TWO_KEYS)
    release.service().await_key(rotated)
    assert release.service().has("rotated")


@pytest.mark.parametrize("helm, flags", [("HELM_3", ["--reuse-values"]), ("HELM_4", [])])
def test_an_upgrade_from_the_released_chart_keeps_everything(namespace, helm, flags):
    release = Release(namespace, helm)
    release.apply(QUICK, chart=os.environ["RELEASED_CHART"])
    secrets, dns = release.secret("-secrets"), release.service()
    dns.await_key(key := Key("updater", secret=base64.b64decode(secrets["updater"])))
    made = release.kubectl(
        "exec", f"{release.name}-0", "--", *"tsig-proxy keys add issued --allow update".split()
    )
    issued = Key("issued", secret=base64.b64decode(re.search(r'secret "(.*)"', made)[1]))
    assert dns.add("before", key) == ""

    def has_kept_everything(label):
        release.await_rollout()
        dns.await_key(key)
        assert dns.has("before") and dns.add(label, issued) == ""

    release.apply(QUICK, *flags)
    has_kept_everything("upgraded")
    assert release.key() == key and release.secret("-secrets") == secrets
    assert release.secret("-admin") == {name: secrets[name] for name in ("token", "encryption-key")}
    release.helm("rollback", "1")
    has_kept_everything("rolled-back")

    # A new upstream key restarts the pod.
    release.apply(QUICK, *flags)
    release.kubectl("delete", "secret", f"{release.name}-upstream-key")
    release.apply(QUICK, *flags)
    assert release.secret("-upstream-key")["secret"] != secrets["proxy-to-bind"]
    has_kept_everything("rotated")
    assert "upstream_rejects_key" not in release.kubectl("logs", f"{release.name}-0")

    release.kubectl(
        "delete", "secrets", *(release.name + suffix for suffix in ("-secrets", "-keys", "-upstream"))
    )
    # Helm 3 cannot roll back across the upgrade that takes the copies out of the release.
    for _ in range(2):
        release.apply(QUICK, *flags)
    release.helm("rollback")
    assert release.secret("-secrets")["updater"] == key.base64


@pytest.mark.parametrize("name", ["1dns", "dns.prod", "a" * 53])
def test_any_release_name_gives_objects_that_kubernetes_takes(namespace, name):
    Release(namespace, release=name).apply({"replicas": 0})


@pytest.mark.parametrize("helm", HELMS)
def test_an_upgrade_changes_the_annotations_of_secrets_and_no_secret(namespace, helm):
    release = Release(namespace, helm)
    release.apply({"replicas": 0})
    before = release.key(), release.secret("-admin")
    for annotations in ({"owner": "a"}, {"owner": "b"}, {}):
        release.apply({"replicas": 0, "secretAnnotations": annotations})
        for suffix in ("-key-updater", "-admin"):
            assert release.get("secret", suffix)["metadata"]["annotations"].get("owner") == annotations.get(
                "owner"
            )
        assert (release.key(), release.secret("-admin")) == before
