"""usage: generated_client.py URL TOKEN

Validates the server's OpenAPI document, generates a client from it in the current folder, and runs
an account's life through that. Each answer is checked against the document's schema for it.
"""

import importlib
import json
import re
import subprocess
import sys
from pathlib import Path

import httpx
import jsonschema
import openapi_spec_validator

URL, TOKEN = sys.argv[1:]
DOCUMENT = httpx.get(f"{URL}/openapi.json", trust_env=False).json()
# The generator knows neither XML nor CSV, and sends them as bytes when it is told so.
SETTINGS = {
    "content_type_overrides": {
        "application/xml": "application/octet-stream",
        "text/csv": "application/octet-stream",
    },
    "post_hooks": [],
}


def generate():
    openapi_spec_validator.validate(DOCUMENT)
    Path("openapi.json").write_text(json.dumps(DOCUMENT))
    Path("settings.json").write_text(json.dumps(SETTINGS))
    flags = (
        "--path openapi.json --config settings.json --meta none --output-path ocs --fail-on-warning"
    )
    subprocess.run(["openapi-python-client", "generate", *flags.split()], check=True)
    sys.path.insert(0, ".")


def check(answer):
    request, paths = answer.request, DOCUMENT["paths"]
    [route] = [
        own for own in paths if re.fullmatch(re.sub("{.*?}", "[^/]+", own), request.url.path)
    ]
    answers = paths[route][request.method.lower()]["responses"]
    described = answers[str(answer.status_code) if answer.is_success else "default"]
    media_type = answer.headers["content-type"].split(";")[0]
    schema = described["content"][media_type]["schema"]
    if media_type.endswith("json"):
        whole = {**schema, "components": DOCUMENT["components"]}
        jsonschema.Draft202012Validator(whole).validate(json.loads(answer.read()))


generate()
models = importlib.import_module("ocs.models")
client = importlib.import_module("ocs").AuthenticatedClient(
    URL, TOKEN, httpx_args={"event_hooks": {"response": [check]}, "trust_env": False}
)
keys = (f"key-{number}" for number in range(100))


def call(operation, *path, **arguments):
    return importlib.import_module(f"ocs.api.{operation}").sync(*path, client=client, **arguments)


def book(operation, *path, body):
    return call(operation, *path, body=body, idempotency_key=next(keys))


def balance():
    return call("accounts.show_account", "ada").balance


NUMBER = "e164:41790000001"
call("accounts.put_account", "ada", body=models.Profile(name="Ada", identities=[NUMBER]))
assert book("accounts.top_up", "ada", body=models.Money(amount="100")).balance == "100"
call("accounts.put_plan", "ada", body=models.PlanOrder(plan="small"))
book("accounts.add_bundle", "ada", body=models.BundleOrder(bundle="texts"))
assert balance() == "89"  # less the plan's 10 and the bundle's 1

assert book("services.start", "voice", body=models.Start(id="call", user=NUMBER)).granted == 30
book("services.update", "voice", "call", body=models.Update(used=30))
assert [own.account for own in call("sessions.list_sessions").items] == ["ada"]
assert book("services.end", "voice", "call", body=models.End(used=5)).cost == "35"
book("services.event", "sms", body=models.Event(user=NUMBER, units=3))
assert balance() == "52"  # less 35 s at 1, and the third text at 2
refused = book("services.event", "sms", body=models.Event(user=NUMBER, units=100))
assert isinstance(refused, models.Problem) and refused.status == 402

[talk] = [own for own in call("records.list_records", account="ada").items if own.amount == "35"]
book("records.refund", talk.id, body=models.RefundOrder(reason="echo", amount="5"))
assert call("records.show_record", talk.id).refundable == "30"
assert [own.id for own in call("accounts.list_accounts", search="0000001").items] == ["ada"]

wrong = book("accounts.add_bundle", "ada", body=models.BundleOrder(bundle="texts"))
undone = call("accounts.reverse_sale", "ada", wrong.number, body=models.Reversal(reason="a slip"))
assert undone.refund.amount == "-1"
span = models.Rerating(from_="2020-01-01T00:00:00Z", to="2100-01-01T00:00:00Z", dry_run=True)
assert call("reratings.rerate", body=span).difference == "0"

# Every other route that only reads, and needs nothing that is not at hand.
month = call("node.node").now[:7]
assert call("accounts.show_statement", "ada", month).closing == "57"
for route, item in DOCUMENT["paths"].items():
    path = route.replace("accounts/{id}", "accounts/ada")
    if "get" in item and "{" not in path and path != "/v1/trace":
        client.get_httpx_client().get(path)

pay_out = models.ClosureOrder(balance=models.Disposal.PAY_OUT)
assert call("accounts.close_account", "ada", body=pay_out).balance == "0"
assert call("accounts.erase_account", "ada", body=models.ErasureOrder(rename=False)).name is None
