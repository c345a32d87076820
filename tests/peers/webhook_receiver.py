"""Receives webhooks, and checks their signatures with the Standard Webhooks library.

usage: webhook_receiver.py PORT SECRET REFUSALS

Answers the first REFUSALS calls with 500. Prints a line of JSON for each call.
"""

import json
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer

from standardwebhooks import Webhook


def main(port, secret, refusals):
    statuses = iter([500] * int(refusals))

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            notice = Webhook(secret).verify(body, dict(self.headers))
            status = next(statuses, 204)
            call = {"id": self.headers["webhook-id"], "status": status, **notice}
            print(json.dumps(call), flush=True)
            self.send_response(status)
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, *_):
            pass

    HTTPServer(("127.0.0.1", int(port)), Receiver).serve_forever()


if __name__ == "__main__":
    main(*sys.argv[1:])
