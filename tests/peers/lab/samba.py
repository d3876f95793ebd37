"""A Samba domain controller, its BIND and a member of its domain.

Each program runs in a root folder of its own, since installing Samba would start its daemons on the machine.
"""

import shlex

from .in_place import CONTAINED
from .kerberos import REALM
from .netns import SERVER
from .process import Server, eventually, program, run
from .recipes import unpacked
from .servers import ZONE, DnsServer

PASSWORD, WORKGROUP = "Only-4-these-tests", "EXAMPLE"

# The arguments are the unpacked packages, the host's folder, a folder to share, and the command.
# Only Samba's settings and databases outlast the command.
# The shell stays as the first process of the namespace, because a process that changes its user, as Samba
# does, would no longer end with its parent.
ENTER = """
packages=$1 shared=$3
cd "$2"
shift 3
mount -t tmpfs layer layer
mkdir layer/upper layer/work
mount -t overlay root -o "lowerdir=$packages,upperdir=layer/upper,workdir=layer/work" root
mkdir -p root/proc root/run/samba root/var/tmp root/var/lib/samba "root$shared"
mount -t proc proc root/proc
for device in null urandom; do mount --bind /dev/$device root/dev/$device; done
ln -s tdbbackup.tdbtools root/usr/bin/tdbbackup
cp -r --remove-destination etc root
mount --bind settings root/etc/samba
mount --bind state root/var/lib/samba
mount --bind "$shared" "root$shared"
env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin chroot root "$@" &
wait $!
"""


class Host(Server):
    """A host called `name` that has Samba, and asks the site's server for names."""

    def __init__(self, folder, name, address):
        super().__init__(folder)
        self.name = f"{name}.{ZONE}"
        (folder / "log").touch()
        for part in ("layer", "root", "etc", "settings", "state"):
            (folder / part).mkdir()
        files = {
            "passwd": "root:x:0:0::/:/bin/false\nnobody:x:65534:65534::/:/bin/false",
            "group": "root:x:0:\nusers:x:100:\nnogroup:x:65534:",
            "hosts": f"127.0.0.1 localhost\n{address} {self.name} {name}",
            "resolv.conf": f"nameserver {SERVER}",
            "krb5.conf": f"[libdefaults]\ndefault_realm = {REALM}\ndns_lookup_kdc = true\nrdns = false",
        }
        for file, text in files.items():
            (folder / "etc" / file).write_text(text + "\n")

    def entering(self, *command):
        """The command line that runs `command` on this host, where it sees the test's folders too."""
        packages = unpacked("SAMBA", "usr/sbin/samba").parents[2]
        unshare = program("unshare"), "--mount", "--pid", "--kill-child"
        return *unshare, "sh", "-ec", ENTER, "enter", packages, self.folder, self.folder.parent, *command

    def run(self, line):
        return run(*self.entering(*shlex.split(line)))

    def must_run(self, line):
        result = self.run(line)
        assert result.returncode == 0, result.stdout


class Controller(Host):
    """Provisions the domain, and then serves its directory and Kerberos. `DlzBind` serves its DNS."""

    def __init__(self, folder):
        super().__init__(folder, "ns1", SERVER)

    def start(self):
        self.must_run(f"""samba-tool domain provision --server-role=dc --dns-backend=BIND9_DLZ
            --realm={REALM} --domain={WORKGROUP} --host-name=ns1 --host-ip={SERVER} --adminpass={PASSWORD}""")
        # The tests need no other service, and no certificate for LDAP, which is slow to make.
        options = "--option=server services=s3fs rpc ldap cldap kdc winbindd", "--option=tls enabled=no"
        self.spawn(*self.entering("samba", "--interactive", "--model=single", *options))

        def listening():
            assert self.process.poll() is None, self.log
            sockets = run("ss", "--listening", "--tcp", "--numeric").stdout
            return all(f":{port} " in sockets for port in (88, 389, 445))

        eventually(listening, f"Samba's ports in {self.folder}")


class DlzBind(DnsServer):
    """BIND on the controller's host. At port 53 it serves the site, and at any other only loopback.

    It is always Debian 12's BIND 9.18, which is unpacked with Samba. Samba 4.17 negotiates only with the
    algorithm gss.microsoft.com, to which BIND 9.20 answers BADALG.
    """

    def __init__(self, folder, controller, options, statements, port=None):
        super().__init__(folder, port)
        self.controller, self.conf = controller, folder / "named.conf"
        addresses = f"127.0.0.1; {SERVER};" if port == 53 else "127.0.0.1;"
        # The proxy runs outside the controller's root folder, and must find the included file too.
        statements = statements.replace("/var/lib/samba", str(controller.folder / "state"))
        self.conf.write_text(f"""
            options {{
                directory "{folder}"; {CONTAINED} recursion no; notify no;
                listen-on port {self.port} {{ {addresses} }}; listen-on-v6 {{ none; }};
                {options}
            }};
            controls {{ }};
            {statements}""")

    def start(self):
        self.spawn(*self.controller.entering("named", "-g", "-n", "1", "-c", self.conf))
        self.await_log(" running\n")


class Member(Host):
    """Joins the domain without registering its name."""

    def __init__(self, folder, name, address):
        super().__init__(folder, name, address)
        (folder / "state/private").mkdir()
        (folder / "settings/smb.conf").write_text(
            f"[global]\nsecurity = ads\nrealm = {REALM}\nworkgroup = {WORKGROUP}\nnetbios name = {name}\n"
        )

    def start(self):
        self.must_run(f"net ads join --no-dns-updates -U Administrator%{PASSWORD}")
