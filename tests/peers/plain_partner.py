"""A partner's charging server on python-diameter, which speaks only plain Credit-Control.

usage: plain_partner.py PORT

Its subscribers share 1.00 CHF. 4940 is granted at most 0.35 at a time, for 70 s, and the end of its
session is answered three seconds late. For each request that it gets, it prints the type, the cents asked
for and used, and the balance. When the file `orders` appears, it charges one of our subscribers:
each line has a session, a type, a number, and the cents asked for and used.
"""

import pathlib
import sys
import time
from decimal import Decimal

from diameter.message import constants
from diameter.message.avp.grouped import (
    CcMoney,
    FinalUnitIndication,
    GrantedServiceUnit,
    RequestedServiceUnit,
    UnitValue,
    UsedServiceUnit,
)
from diameter.message.commands import CreditControlRequest
from diameter.node import Node
from diameter.node.application import SimpleThreadingApplication

CREDIT_CONTROL = constants.APP_DIAMETER_CREDIT_CONTROL_APPLICATION
FRANCS = 756
INITIAL, TERMINATION, EVENT = 1, 3, 4


def money(amount):
    value = UnitValue(value_digits=int(Decimal(amount) * 10**6), exponent=-8)
    return CcMoney(unit_value=value, currency_code=FRANCS)


def cents(units):
    if isinstance(units, list):
        return sum(map(cents, units))
    if units is None:
        return 0
    assert units.cc_money.currency_code == FRANCS
    value = units.cc_money.unit_value
    return Decimal(value.value_digits).scaleb(value.exponent + 2)


class Home:
    def __init__(self):
        self.balance = Decimal(100)
        self.holds = {}

    def apply(self, request, asked, used):
        """Gives the result and the grant."""
        kind, session = request.cc_request_type, request.session_id
        if kind == EVENT:
            self.balance += asked if request.requested_action == 1 else -asked
            return 2001, asked
        if self.holds.pop(session, None) is None and kind != INITIAL:
            return 5002, 0
        self.balance -= used
        if kind == TERMINATION:
            return 2001, 0
        self.holds[session] = min(asked, self.balance - sum(self.holds.values()))
        return (2001 if self.holds[session] else 4012), self.holds[session]

    def serve(self, application, request):
        asked, used = cents(request.requested_service_unit), cents(request.used_service_unit)
        answer = application.generate_answer(request)
        answer.cc_request_type = request.cc_request_type
        answer.cc_request_number = request.cc_request_number
        is_rationed = request.subscription_id[0].subscription_id_data == "4940"
        answer.result_code, granted = self.apply(
            request, min(asked, 35) if is_rationed else asked, used
        )
        if granted:
            answer.granted_service_unit = GrantedServiceUnit(cc_money=money(granted))
            answer.validity_time = 70 if is_rationed else None
        if granted == self.balance:
            answer.final_unit_indication = FinalUnitIndication(final_unit_action=0)
        print(
            f"got {request.cc_request_type} {asked:.0f} {used:.0f} {self.balance:.0f}", flush=True
        )
        if is_rationed and request.cc_request_type == TERMINATION:
            time.sleep(3)
        return answer


def charge(node, application, order):
    session, kind, number, asked, used = order.split()
    request = CreditControlRequest()
    request.session_id = f"{node.origin_host};{session}"
    request.origin_host = node.origin_host.encode()
    request.origin_realm = node.realm_name.encode()
    request.destination_realm = b"a.example"
    request.auth_application_id = CREDIT_CONTROL
    request.service_context_id = "theirs@x.example"
    request.cc_request_type, request.cc_request_number = abs(int(kind)), int(number)
    if abs(int(kind)) == EVENT:
        request.requested_action = int(int(kind) < 0)
    request.add_subscription_id(constants.E_SUBSCRIPTION_ID_TYPE_END_USER_E164, "4101")
    if asked != "-":
        request.requested_service_unit = RequestedServiceUnit(cc_money=money(asked))
    if used != "-":
        request.used_service_unit = [UsedServiceUnit(cc_money=money(used))]
    answer = application.send_request(request)
    print(f"said {answer.result_code} {cents(answer.granted_service_unit):.0f}", flush=True)


def main(port):
    node = Node("ocs.x.example", "x.example", ip_addresses=["127.0.0.1"], tcp_port=int(port))
    node.wakeup_interval = 1
    peer = node.add_peer("aaa://ocs.a.example", "a.example")
    application = SimpleThreadingApplication(
        CREDIT_CONTROL, is_auth_application=True, request_handler=Home().serve
    )
    node.add_application(application, [peer], realms=["x.example"])
    node.start()
    orders = pathlib.Path("orders")
    while True:
        time.sleep(0.05)
        if orders.exists() and (text := orders.read_text()):
            orders.unlink()
            for order in text.splitlines():
                charge(node, application, order)


if __name__ == "__main__":
    main(*sys.argv[1:])
