"""SSSD in a root folder of its own, since installing it would change how the machine logs users in."""

import shutil

from .kerberos import REALM
from .netns import SERVER
from .process import Server, program
from .recipes import unpacked
from .servers import ZONE

# SSSD updates DNS only once it has logged in to a directory. An empty one will do.
BOOT = """
mkdir -p layer root
mount -t tmpfs layer layer
mkdir layer/upper layer/work
mount -t overlay root -o "lowerdir=$1,upperdir=layer/upper,workdir=layer/work" root
for folder in bin sbin lib lib64; do ln -sfn usr/$folder root/$folder; done
mkdir -p root/proc root/run/sssd root/var/tmp root/var/log/sssd root/var/lib/sss/pipes/private
mount -t proc proc root/proc
for device in null urandom; do mount --bind /dev/$device root/dev/$device; done
cp -r --remove-destination etc root
chmod -R go= root/etc/sssd
unset KRB5_CONFIG KRB5_KDC_PROFILE KRB5RCACHEDIR
KRB5_KTNAME=/etc/ldap.keytab chroot root /usr/sbin/slapd -f /etc/slapd.conf -h ldap://127.0.0.1
exec chroot root /usr/sbin/sssd --interactive --logger=stderr
"""


class Sssd(Server):
    """Holds the keytab of `account`, and believes that its name is `name`. It runs beside the KDC."""

    def __init__(self, folder, kdc, settings, account, name):
        super().__init__(folder)
        directory, etc = f"ipa.{ZONE}", folder / "etc"
        (etc / "sssd").mkdir(parents=True)
        shutil.copy(kdc.folder / "krb5.conf", etc)
        shutil.copy(kdc.add(f"{account}@{REALM}"), etc / "krb5.keytab")
        shutil.copy(kdc.add(f"ldap/{directory}@{REALM}"), etc / "ldap.keytab")
        files = {
            "passwd": "root:x:0:0::/:/bin/false\nsssd:x:1:1::/:/bin/false",
            "group": "root:x:0:\nsssd:x:1:",
            "hosts": f"127.0.0.1 {directory} localhost",
            "resolv.conf": f"nameserver {SERVER}",
            "slapd.conf": f"include /etc/ldap/schema/core.schema\nsasl-host {directory}",
            "sssd/sssd.conf": f"""
[sssd]
domains = {ZONE}
services = nss
[domain/{ZONE}]
debug_level = 6
id_provider = ipa
subdomains_provider = none
sudo_provider = none
ipa_server = {directory}
ipa_hostname = {name}
ldap_sasl_authid = {account}
krb5_use_kdcinfo = false
krb5_use_fast = never
{settings}""",
        }
        for file, text in files.items():
            (etc / file).write_text(text + "\n")

    def start(self):
        root = unpacked("SSSD", "usr/sbin/sssd").parents[2]
        self.spawn(program("unshare"), "--mount", "--pid", "--kill-child", "sh", "-ec", BOOT, "boot", root)
