"""The recipe for Samba in docs/clients.md. BIND alone shows what the proxy must leave as it is."""

import contextlib

import pytest
from lab.in_place import Interceptor
from lab.netns import CLIENT_HOST, CLIENT_HOST6, SERVER, SERVER6, Site
from lab.process import eventually
from lab.recipes import GATE, IN_PLACE, Recipe, dotted
from lab.samba import Controller, DlzBind, Member
from lab.servers import Proxy

pytestmark = pytest.mark.root
ALONE = "BIND alone"
RECIPE = Recipe("Samba")


@pytest.fixture(scope="module")
def domain(start_shared):
    """Provisioning takes most of the time, so the tests share one controller and one member."""
    with contextlib.closing(Site()) as site:
        with site.server():
            controller = start_shared(Controller)
            bind = start_shared(DlzBind, controller, *RECIPE.examples("text"), port=53)
        with site.clients():
            member = start_shared(Member, "web", CLIENT_HOST)
        bind.kill()
        yield site, controller, member


@pytest.fixture(params=[ALONE, IN_PLACE, GATE])
def servers(request, domain, start):
    """BIND, and the proxy if there is one. The test runs on the server."""
    site, controller, _ = domain
    mode = request.param
    with site.server():
        bind = start(DlzBind, controller, *RECIPE.examples("text"), port=None if mode == GATE else 53)
        if mode == ALONE:
            yield bind, None
        elif mode == GATE:
            yield bind, start(Proxy, bind, dotted(RECIPE.example("toml")), listen=[SERVER], port=53)
        else:
            proxy = start(Interceptor, bind)
            yield bind, proxy
            # The next test has the same site, so the proxy must take its rules away.
            proxy.stop()


def test_a_member_registers_its_own_name_and_no_other(domain, servers):
    (site, controller, member), (bind, proxy) = domain, servers
    register = RECIPE.example("sh").strip()

    def status(line):
        with site.clients():
            result = member.run(line)
        print(result.stdout)
        return result.returncode

    def addresses(host):
        return bind.records(host.name, "A") + bind.records(host.name, "AAAA")

    assert not addresses(member)
    assert status(register) == 0
    assert addresses(member) == [CLIENT_HOST, CLIENT_HOST6]

    assert status(f"{register} {controller.name} {CLIENT_HOST}") != 0
    assert f"name={controller.name} type=A error=insufficient access rights" in bind.log
    assert addresses(controller) == [SERVER, SERVER6]

    assert status(f"net ads dns unregister -P {member.name}") == 0
    assert not addresses(member)

    if proxy:
        # Samba tries each update without a signature first.
        proxy.explains("server_refused_unsigned" if isinstance(proxy, Interceptor) else "unsigned")

        def signed_updates():
            return [update for update in proxy.events(audit="update") if "key" in update]

        eventually(lambda: len(signed_updates()) >= 3, f"three signed updates in {proxy.folder}")
        assert [(update["changes"], update["result"]) for update in signed_updates()] == [
            (f"delete {member.name}/ANY, add {member.name}/A, add {member.name}/AAAA", "NOERROR"),
            (f"delete {controller.name}/ANY, add {controller.name}/A", "REFUSED"),
            (f"delete {member.name}/ANY", "NOERROR"),
        ]
        # BIND logs the GSS context under which it allows an update.
        assert f"key={signed_updates()[0]['key']}/" in bind.log
