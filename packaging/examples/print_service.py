"""Prints a job page by page, charges it, and cancels it when the credit ends or Tariffa says so.

usage: print_service.py URL TOKEN_FILE USER PAGES [SECONDS_A_PAGE]
"""

import base64
import hmac
import json
import sys
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

BATCH = 5
TRIES = 5


class Refused(Exception):
    """Tariffa said no, and why."""


class Tariffa:
    def __init__(self, url: str, token: str) -> None:
        self.url = f"{url}/v1/services/print"
        self.token = token

    def send(self, method: str, path: str, body: dict[str, Any]) -> Any:
        """A request that is sent again has the same key, so it counts once."""
        headers = {"Authorization": f"Bearer {self.token}", "Idempotency-Key": str(uuid.uuid4())}
        request = Request(self.url + path, json.dumps(body).encode(), headers, method=method)
        for pause in range(TRIES):
            time.sleep(pause)
            try:
                with build_opener(ProxyHandler({})).open(request, timeout=5) as answer:
                    return json.load(answer)
            except HTTPError as error:
                if error.code < 500:
                    raise Refused(json.load(error)["detail"]) from None
            except OSError:
                pass
        raise Refused("Tariffa does not answer")


def listen_for_stop(tariffa: Tariffa, job: str) -> threading.Event:
    """Registers the webhook. A service has one, so a real one does this once, for all jobs."""
    stopped = threading.Event()

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            body = self.rfile.read(min(int(self.headers["Content-Length"]), 4096))
            head = f"{self.headers['webhook-id']}.{self.headers['webhook-timestamp']}."
            signature = b"v1," + base64.b64encode(hmac.digest(key, head.encode() + body, "sha256"))
            if not hmac.compare_digest(
                signature, self.headers.get("webhook-signature", "").encode()
            ):
                status = 401
            elif (call := json.loads(body))["data"]["session"] != job:
                status = 410
            else:
                status = 204
                if call["type"] == "session.stop":
                    stopped.set()
            self.send_response_only(status)
            self.end_headers()

    server = HTTPServer(("127.0.0.1", 0), Hook)
    hook = tariffa.send("PUT", "/interrupt", {"url": f"http://127.0.0.1:{server.server_port}/"})
    key = base64.b64decode(hook["secret"].removeprefix("whsec_"))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return stopped


def print_job(tariffa: Tariffa, user: str, pages: int, seconds_a_page: float) -> bool:
    job = str(uuid.uuid4())
    stopped = listen_for_stop(tariffa, job)
    start = {"id": job, "user": user, "units": min(pages, BATCH)}
    credit = tariffa.send("POST", "/sessions", start)
    printed = 0
    while True:
        used = 0
        while used < credit["granted"] and not stopped.wait(seconds_a_page):
            used += 1
            print(f"Page {printed + used}", flush=True)
        printed += used
        if printed == pages or credit["final"] or stopped.is_set():
            break
        report = {"used": used, "units": min(pages - printed, BATCH)}
        credit = tariffa.send("POST", f"/sessions/{job}/updates", report)
    cost = tariffa.send("POST", f"/sessions/{job}/termination", {"used": used})["cost"]
    outcome = "Done" if printed == pages else "Cancelled"
    print(f"{outcome} after {printed} of {pages} pages, for {cost}.")
    return printed == pages


def main(url: str, token_file: str, user: str, pages: str, seconds_a_page: str = "0") -> int:
    tariffa = Tariffa(url, Path(token_file).read_text().strip())
    try:
        return 0 if print_job(tariffa, user, int(pages), float(seconds_a_page)) else 1
    except Refused as refusal:
        print(f"Cancelled: {refusal}.")
        return 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) in (5, 6) else __doc__)
