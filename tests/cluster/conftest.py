import itertools
import os

import pytest
from kubernetes import kubectl

_numbers = itertools.count()


@pytest.fixture(autouse=True)
def _only_on_the_throwaway_cluster():
    assert os.environ.get("THROWAWAY_CLUSTER"), "run these tests with tests/cluster.sh"


@pytest.fixture
def new_namespace(request, _only_on_the_throwaway_cluster):
    """Makes a namespace under the restricted profile, unless the test is marked `privileged`."""
    profile = "privileged" if request.node.get_closest_marker("privileged") else "restricted"
    names = []

    def make():
        names.append(name := f"test-{os.getpid()}-{next(_numbers)}")
        kubectl("create", "namespace", name)
        kubectl("label", "namespace", name, f"pod-security.kubernetes.io/enforce={profile}")
        return name

    failures = request.session.testsfailed
    yield make
    for name in names:
        if request.session.testsfailed > failures:
            _describe(name)
        kubectl("delete", "statefulsets,deployments", "--all", "-n", name, "--wait=false")
        kubectl("delete", "pods", "--all", "-n", name, "--grace-period=1", "--wait=false")
        kubectl("delete", "namespace", name, "--wait=false")


@pytest.fixture
def namespace(new_namespace):
    return new_namespace()


def _describe(namespace):
    print(kubectl("get", "pods,events", "-n", namespace))
    for pod in kubectl("get", "pods", "-n", namespace, "--output=name").split():
        print(kubectl("logs", "-n", namespace, pod, "--all-containers", "--prefix", "--tail=25", check=False))
