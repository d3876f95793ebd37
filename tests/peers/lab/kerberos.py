"""A real MIT KDC, and a GSS-TSIG client made of dnspython and python-gssapi."""

import os
import uuid

import dns.tsig
import gssapi

from . import tkey, wire
from .process import Server, program, run

REALM = "EXAMPLE.TEST"
SERVICE = f"DNS/ns1.example.test@{REALM}"
SPNEGO = gssapi.OID.from_int_seq("1.3.6.1.5.5.2")
FLAGS = [gssapi.RequirementFlag.mutual_authentication, gssapi.RequirementFlag.integrity]


class Kdc(Server):
    """Its settings go into this process's environment, and so reach every process after it."""

    def start(self):
        folder = self.folder
        (folder / "krb5.conf").write_text(f"""
[libdefaults]
  default_realm = {REALM}
  dns_lookup_kdc = false
  dns_lookup_realm = false
  dns_canonicalize_hostname = false
  rdns = false
[realms]
  {REALM} = {{
    kdc = 127.0.0.1:{self.port}
  }}
""")
        (folder / "kdc.conf").write_text(f"""
[kdcdefaults]
  kdc_listen = 127.0.0.1:{self.port}
  kdc_tcp_listen = 127.0.0.1:{self.port}
[realms]
  {REALM} = {{
    database_name = {folder}/db
    key_stash_file = {folder}/stash
  }}
[logging]
  default = STDERR
""")
        os.environ.update(
            KRB5_CONFIG=f"{folder}/krb5.conf",
            KRB5_KDC_PROFILE=f"{folder}/kdc.conf",
            KRB5RCACHEDIR=str(folder),
        )
        assert run("kdb5_util", "create", "-s", "-P", "master").returncode == 0
        self.keytab = self.add(SERVICE)
        self.settings = f'tkey.keytab = "{self.keytab}"\n'
        self.spawn(program("krb5kdc"), "-n")
        self.await_log("commencing operation")

    def add(self, principal):
        """Gives the principal a new key, and returns a keytab with that key alone."""
        keytab = self.folder / f"{uuid.uuid4().hex}.keytab"
        run("kadmin.local", "addprinc", "-randkey", principal)
        result = run("kadmin.local", "ktadd", "-k", keytab, principal)
        assert result.returncode == 0, result.stdout
        return keytab

    def login(self, principal, lifetime="1h"):
        """The environment of a client with a ticket."""
        keytab = self.add(principal)
        env = {"KRB5CCNAME": f"FILE:{keytab.with_suffix('.cache')}"}
        result = run("kinit", "-k", "-t", keytab, "-l", lifetime, principal, env=env)
        assert result.returncode == 0, result.stdout
        return env


class Context:
    def __init__(self, login, service=SERVICE, mech=SPNEGO, flags=(), name=None, algorithm="gss-tsig"):
        credentials = gssapi.Credentials(usage="initiate", store={"ccache": login["KRB5CCNAME"]})
        target = gssapi.Name(service, gssapi.NameType.kerberos_principal)
        self.gss = gssapi.SecurityContext(name=target, creds=credentials, mech=mech, flags=[*FLAGS, *flags])
        self.name, self.algorithm = name or f"{uuid.uuid4().hex}.Sig-ns1.example.test", algorithm
        self.dns = dns.tsig.Key(self.name, self.gss, dns.tsig.GSS_TSIG)
        self.query = tkey.Query(tkey.GSS, self.name, algorithm, data=self.gss.step(), inception=0, lifetime=0)
        self.rounds = 0

    def error(self, server, send=wire.udp):
        return tkey.Reply(wire.split(send(server, self.query.to_wire()))[0]).error

    def establish(self, server, send=wire.udp, to_wire=tkey.Query.to_wire):
        while True:
            self.rounds += 1
            signed = send(server, to_wire(self.query))
            self.reply = tkey.Reply(wire.split(signed)[0])
            assert self.reply.error == 0 and self.reply.name == self.name
            self.query.data = None if self.gss.complete else self.gss.step(self.reply.tkey.key)
            if not self.query.data:
                self.chain().verify(signed)
                return self

    def chain(self):
        return Chain(self)

    def works(self, server):
        reply = wire.udp(server, (chain := self.chain()).sign(wire.message([wire.question()])))
        if wire.rcode(reply) == wire.NOTAUTH:
            assert wire.split(reply)[1].error == wire.BADKEY
            return False
        return wire.rcode(chain.verify(reply)) == 0


class Chain(wire.Chain):
    def __init__(self, context):
        super().__init__(tkey.Key(context.name, context.algorithm))
        self.gss = context.gss

    def _mac(self, plain, tsig):
        return self.gss.get_signature(self.covered(plain, tsig))

    def _check(self, plain, tsig):
        self.gss.verify_signature(self.covered(plain, tsig), tsig.mac)
