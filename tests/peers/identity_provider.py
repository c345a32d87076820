"""pysaml2 as an identity provider.

usage: identity_provider.py PORT

Writes idp.xml, and trusts the sp.xml that it finds when a request comes. It signs in whoever the
query names as `user`, and makes the mistake that it names as `fault`. The query may also have:

cipher   encrypts the assertion for sp.crt, like aes128-gcm
name_id  names the user only in a NameID, of this format
shape    does as other providers do: outer-namespaces, key-beside, key-value or encrypted-id
"""

import re
import sys
from base64 import b64decode, b64encode
from functools import partial
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

from cryptography.hazmat.primitives.asymmetric.padding import MGF1, OAEP
from cryptography.hazmat.primitives.hashes import SHA1, SHA256
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from saml2 import BINDING_HTTP_POST, BINDING_HTTP_REDIRECT, entity, saml, sigver
from saml2.authn_context import PASSWORD
from saml2.config import IdPConfig
from saml2.metadata import entity_descriptor
from saml2.server import Server
from saml2.xmldsig import DIGEST_SHA256, SIG_RSA_SHA1, SIG_RSA_SHA256

PORT = int(sys.argv[1])
XENC, XENC_11 = "http://www.w3.org/2001/04/xmlenc#", "http://www.w3.org/2009/xmlenc11#"
FORMATS = {"email": saml.NAMEID_FORMAT_EMAILADDRESS, "transient": saml.NAMEID_FORMAT_TRANSIENT}
FORMATS["persistent"] = saml.NAMEID_FORMAT_PERSISTENT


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


def use_cipher(server, cipher):
    """pysaml2 has no setting for it, but xmlsec1, which does its work, knows them all."""
    method = (XENC_11 if cipher.endswith("gcm") else XENC) + cipher
    entity.pre_encryption_part = partial(sigver.pre_encryption_part, msg_enc=method)
    key = f"aes-{cipher[3:6]}" if cipher.startswith("aes") else "des-192"
    server.sec.encrypt_assertion = partial(server.sec.encrypt_assertion, key_type=key)


def before_signing(server, change):
    sign = server.sec.sign_statement
    server.sec.sign_statement = lambda xml, **named: sign(change(server, xml.decode()), **named)


def with_key_value(_, xml):
    return re.sub(r"</(\w+):X509Data>", r"\g<0><\1:KeyValue/>", xml)


def with_encrypted_id(server, xml):
    xml = re.sub(r"<(\w+):NameID .*?:NameID>", r"<\1:EncryptedID>\g<0></\1:EncryptedID>", xml)
    template, name_id = entity.pre_encryption_part(), "//*[local-name()='NameID']"
    return server.sec.encrypt_assertion(xml, "sp.crt", template, node_xpath=name_id)


def with_key_beside(xml):
    """Moves the key out of the EncryptedData, and sends it by RSA-OAEP with SHA-256."""
    inside = re.search(
        r"<(\w+):EncryptedKey .*?CipherValue>(.*?)<.*?:EncryptedKey>", xml, re.DOTALL
    )
    key = load_pem_private_key(Path("sp.key").read_bytes(), None)
    secret = key.decrypt(b64decode(inside[2]), OAEP(MGF1(SHA1()), SHA1(), None))
    value = key.public_key().encrypt(secret, OAEP(MGF1(SHA256()), SHA256(), b"label"))
    beside = (
        f'<EncryptedKey xmlns="{XENC}"><EncryptionMethod Algorithm="{XENC_11}rsa-oaep">'
        f"<OAEPparams>{b64encode(b'label').decode()}</OAEPparams>"
        f'<DigestMethod xmlns="http://www.w3.org/2000/09/xmldsig#" Algorithm="{DIGEST_SHA256}"/>'
        f'<MGF xmlns="{XENC_11}" Algorithm="{XENC_11}mgf1sha256"/></EncryptionMethod>'
        f"<CipherData><CipherValue>{b64encode(value).decode()}</CipherValue></CipherData>"
        "</EncryptedKey>"
    )
    end = f"</{inside[1]}:EncryptedData>"
    return xml.replace(inside[0], "").replace(end, end + beside)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        query = dict(parse_qsl(urlsplit(self.path).query))
        fault, cipher, name_id, shape = map(query.get, ("fault", "cipher", "name_id", "shape"))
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
        use_cipher(server, cipher or "aes128-gcm")
        if shape == "key-value":
            before_signing(server, with_key_value)
        elif shape == "encrypted-id":
            before_signing(server, with_encrypted_id)
        response = server.create_authn_response(
            {} if name_id else {"eduPersonPrincipalName": [query["user"]]},
            userid=query["user"],
            name_id=name_id and saml.NameID(format=FORMATS[name_id], text=query["user"]),
            encrypt_assertion=bool(cipher),
            encrypt_cert_assertion=cipher and Path("sp.crt").read_text(),
            encrypt_assertion_self_contained=shape != "outer-namespaces",
            authn={"class_ref": PASSWORD},
            sign_assertion=fault not in ("unsigned", "only-response"),
            sign_response=fault in ("only-response", "both"),
            sign_alg=SIG_RSA_SHA1 if fault == "sha1" else SIG_RSA_SHA256,
            digest_alg=DIGEST_SHA256,
            **to,
        )
        response = with_key_beside(str(response)) if shape == "key-beside" else str(response)
        form = server.apply_binding(BINDING_HTTP_POST, response, consumer, response=True)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(form["data"].encode())


Path("idp.xml").write_text(str(entity_descriptor(config())))
HTTPServer(("127.0.0.1", PORT), Handler).serve_forever()
