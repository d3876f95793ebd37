import itertools
import os

import pytest
from kubernetes import kubectl

_numbers = itertools.count()


@pytest.fixture(autouse=True)
def _only_on_the_throwaway_cluster():
    assert os.environ.get("THROWAWAY_CLUSTER"), "run these tests with tests/cluster.sh"


@pytest.fixture
def namespace(request, _only_on_the_throwaway_cluster):
    """A namespace under the restricted profile, unless the test is marked `privileged`."""
    name = f"test-{os.getpid()}-{next(_numbers)}"
    profile = "privileged" if request.node.get_closest_marker("privileged") else "restricted"
    kubectl("create", "namespace", name)
    kubectl("label", "namespace", name, f"pod-security.kubernetes.io/enforce={profile}")
    failures = request.session.testsfailed
    yield name
    if request.session.testsfailed > failures:
        print(kubectl("get", "pods,events", "-n", name))
        for pod in kubectl("get", "pods", "-n", name, "--output=name").split():
            print(kubectl("logs", "-n", name, pod, "--all-containers", "--prefix", "--tail=25", check=False))
    kubectl("delete", "statefulsets,deployments", "--all", "-n", name, "--wait=false")
    kubectl("delete", "pods", "--all", "-n", name, "--grace-period=1", "--wait=false")
    kubectl("delete", "namespace", name, "--wait=false")
