"""An issuer of workload tokens, with OIDC discovery over HTTP or HTTPS."""

import base64
import json
import secrets
import ssl
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa, utils

AUDIENCE = "tsig-proxy"
NEW_KEY = {
    "RS256": lambda: rsa.generate_private_key(65537, 2048),
    "PS384": lambda: rsa.generate_private_key(65537, 2048),
    "ES256": lambda: ec.generate_private_key(ec.SECP256R1()),
    "ES384": lambda: ec.generate_private_key(ec.SECP384R1()),
    "EdDSA": ed25519.Ed25519PrivateKey.generate,
}


def encode(data):
    """Octets, a number or a JSON object in base64url."""
    if isinstance(data, int):
        data = data.to_bytes((data.bit_length() + 7) // 8, "big")
    elif isinstance(data, dict):
        data = json.dumps(data).encode()
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def public_jwk(key):
    """RFC 7518 section 6, and RFC 8037."""
    if isinstance(key, ed25519.Ed25519PrivateKey):
        return {"kty": "OKP", "crv": "Ed25519", "x": encode(key.public_key().public_bytes_raw())}
    numbers = key.public_key().public_numbers()
    if isinstance(key, rsa.RSAPrivateKey):
        return {"kty": "RSA", "n": encode(numbers.n), "e": encode(numbers.e)}
    x, y = (encode(part.to_bytes(key.key_size // 8, "big")) for part in (numbers.x, numbers.y))
    return {"kty": "EC", "crv": f"P-{key.key_size}", "x": x, "y": y}


def signature(algorithm, key, data):
    """RFC 7518 section 3."""
    if algorithm == "EdDSA":
        return key.sign(data)
    digest = getattr(hashes, f"SHA{algorithm[2:]}")()
    if algorithm.startswith("ES"):
        parts = utils.decode_dss_signature(key.sign(data, ec.ECDSA(digest)))
        return b"".join(part.to_bytes(key.key_size // 8, "big") for part in parts)
    pss = padding.PSS(padding.MGF1(digest), digest.digest_size)
    return key.sign(data, pss if algorithm.startswith("PS") else padding.PKCS1v15(), digest)


class Issuer:
    """Signs tokens with the last of its `keys`. `serve` makes it answer requests for them too."""

    def __init__(self, name="cluster", url="https://issuer.example.test", algorithm="ES256"):
        self.name, self.url = name, url
        self.keys = []
        self.requests = []
        self.is_down = False
        self.server = None
        self.rotate(algorithm)

    def rotate(self, algorithm="ES256"):
        self.keys.append((secrets.token_hex(8), algorithm, NEW_KEY[algorithm]()))

    def jwks(self):
        keys = [public_jwk(key) | {"kid": kid, "alg": alg, "use": "sig"} for kid, alg, key in self.keys]
        return json.dumps({"keys": keys})

    def token(self, subject, lifetime=600, headers=None, **claims):
        """A claim that is None is left out."""
        now = int(time.time())
        usual = {"iss": self.url, "sub": subject, "aud": [AUDIENCE], "iat": now, "exp": now + lifetime}
        claims = {name: value for name, value in (usual | claims).items() if value is not None}
        kid, algorithm, key = self.keys[-1]
        signed = f"{encode({'alg': algorithm, 'kid': kid} | (headers or {}))}.{encode(claims)}"
        return f"{signed}.{encode(signature(algorithm, key, signed.encode()))}"

    def settings(self, folder=None):
        """An `[[issuer]]` in TOML. Unless the issuer serves its keys, they go into a file in `folder`."""
        entry = f'[[issuer]]\nname = "{self.name}"\nurl = "{self.url}"\naudience = "{AUDIENCE}"\n'
        if self.server:
            return entry
        path = folder / f"{self.name}.jwks"
        path.write_text(self.jwks())
        return f'{entry}jwks_file = "{path}"\n'

    def serve(self, certificate=None, key=None, bearer=None):
        """Listens on loopback, with TLS if there is a `certificate`. `bearer` gives the token to demand."""
        issuer = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                issuer.requests.append(self.path)
                discovery = json.dumps({"issuer": issuer.url, "jwks_uri": f"{issuer.url}/jwks"})
                body = {"/.well-known/openid-configuration": discovery, "/jwks": issuer.jwks()}.get(self.path)
                status = 200 if body else 404
                if issuer.is_down:
                    status = 503
                elif bearer and self.headers["Authorization"] != f"Bearer {bearer()}":
                    status = 401
                body = body.encode() if status == 200 else b""
                self.send_response(status)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, *_):
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate, key)
            self.server.socket = context.wrap_socket(self.server.socket, server_side=True)
        self.url = f"{'https' if certificate else 'http'}://127.0.0.1:{self.server.server_port}"
        threading.Thread(target=self.server.serve_forever, daemon=True).start()
        return self

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.server:
            self.server.shutdown()
            self.server.server_close()
