"""pysaml2 as an identity provider.

usage: identity_provider.py PORT

Writes idp.xml, and trusts the sp.xml that it finds when a request comes. It signs in whoever the
query names as `user`, and makes the mistake that it names as `fault`.
"""

import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

from saml2 import BINDING_HTTP_POST, BINDING_HTTP_REDIRECT
from saml2.authn_context import PASSWORD
from saml2.config import IdPConfig
from saml2.metadata import entity_descriptor
from saml2.server import Server
from saml2.xmldsig import DIGEST_SHA256, SIG_RSA_SHA1, SIG_RSA_SHA256

PORT = int(sys.argv[1])


def config(fault=None, trusted=()):
    key = "eve" if fault == "key" else "idp"
    policy = {"default": {"lifetime": {"minutes": -5 if fault == "time" else 5}}}
    endpoints = {"single_sign_on_service": [(f"http://127.0.0.1:{PORT}/", BINDING_HTTP_REDIRECT)]}
    return IdPConfig().load(
        {
            "entityid": "https://idp.a.example",
            "key_file": f"{key}.key",
            "cert_file": f"{key}.crt",
            "metadata": {"local": list(trusted)},
            "service": {"idp": {"endpoints": endpoints, "policy": policy}},
        }
    )


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        query = dict(parse_qsl(urlsplit(self.path).query))
        fault = query.get("fault")
        other = Path("sp.xml").read_text().replace("/saml/metadata", "/other")
        Path("other.xml").write_text(other)
        server = Server(config=config(fault, ["sp.xml", "other.xml"]))
        request = server.parse_authn_request(query["SAMLRequest"], BINDING_HTTP_REDIRECT)
        to = server.response_args(request.message)
        consumer = to["destination"]
        if fault == "audience":
            to["sp_entity_id"] = to["sp_entity_id"].replace("/saml/metadata", "/other")
        elif fault == "recipient":
            to["destination"] += "/other"
        elif fault == "request":
            to["in_response_to"] = "_9999999999-00"
        response = server.create_authn_response(
            {"eduPersonPrincipalName": [query["user"]]},
            userid=query["user"],
            authn={"class_ref": PASSWORD},
            sign_assertion=fault not in ("unsigned", "only-response"),
            sign_response=fault in ("only-response", "both"),
            sign_alg=SIG_RSA_SHA1 if fault == "sha1" else SIG_RSA_SHA256,
            digest_alg=DIGEST_SHA256,
            **to,
        )
        form = server.apply_binding(BINDING_HTTP_POST, str(response), consumer, response=True)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(form["data"].encode())


Path("idp.xml").write_text(str(entity_descriptor(config())))
HTTPServer(("127.0.0.1", PORT), Handler).serve_forever()
