"""Charges a user through python-diameter, a Diameter stack that shares nothing with ours.

usage: credit_client.py PORT NUMBER

Reads one request a line from standard input, as JSON, and prints what its answer says.
"""

import json
import sys

from diameter.message import constants
from diameter.message.avp.grouped import RequestedServiceUnit, UsedServiceUnit
from diameter.message.commands import CreditControlRequest
from diameter.node import Node
from diameter.node.application import SimpleThreadingApplication

APPLICATION = constants.APP_DIAMETER_CREDIT_CONTROL_APPLICATION


def build(node, number, step):
    request = CreditControlRequest()
    request.session_id = f"{node.origin_host};{step['session']}"
    request.origin_host = node.origin_host.encode()
    request.origin_realm = request.destination_realm = node.realm_name.encode()
    request.auth_application_id = APPLICATION
    request.service_context_id = "32260@3gpp.org"
    request.cc_request_type = step["type"]
    request.cc_request_number = step["number"]
    request.requested_action = step.get("action")
    request.add_subscription_id(constants.E_SUBSCRIPTION_ID_TYPE_END_USER_E164, number)
    request.add_multiple_services_credit_control(
        rating_group=step["group"],
        requested_service_unit=RequestedServiceUnit(**step["asked"]) if "asked" in step else None,
        used_service_unit=UsedServiceUnit(**step["used"]) if "used" in step else None,
    )
    return request


def describe(answer):
    service = answer.multiple_services_credit_control[0]
    said = {"result": answer.result_code, "check": answer.check_balance_result}
    if grant := service.granted_service_unit:
        said["granted"] = grant.cc_time or grant.cc_total_octets or grant.cc_service_specific_units
        said["validity"] = service.validity_time
    if service.final_unit_indication:
        said["final_action"] = service.final_unit_indication.final_unit_action
    if cost := answer.cost_information:
        said["cost"] = [cost.unit_value.value_digits, cost.unit_value.exponent, cost.currency_code]
    return {key: value for key, value in said.items() if value is not None}


def main(port, number):
    node = Node("python.a.example", "a.example")
    node.wakeup_interval = 1
    peer = node.add_peer(f"aaa://ocs.a.example:{port}", "a.example", ["127.0.0.1"], True)
    application = SimpleThreadingApplication(APPLICATION, is_auth_application=True)
    node.add_application(application, [peer])
    node.start()
    try:
        application.wait_for_ready()
        for line in sys.stdin:
            answer = application.send_request(build(node, number, json.loads(line)))
            print(json.dumps(describe(answer)), flush=True)
    finally:
        node.stop()


if __name__ == "__main__":
    main(*sys.argv[1:])
