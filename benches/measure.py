"""Measures real servers on this machine with `tariffa bench`.

usage: measure.py [--seconds N] [SCENARIO...]

The scenarios are those in SCENARIOS. Each gets a new store in target/, on the project's disk.
"""

import argparse
import collections
import contextlib
import json
import os
import random
import resource
import signal
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

PROJECT = Path(__file__).resolve().parent.parent
TARIFFA = PROJECT / "target/release/tariffa"
Report = dict[str, Any]
ACCOUNTS = 100_000
# Successes a second so far, by the name of the run.
RATES: dict[str, int] = {}

RICH_CATALOG = """
[[service]]
id = "anywhere"
match = { context = "*bench@a.example" }
tariff = "anywhere"

[[tariff]]
id = "anywhere"
unit = "second"
deck = "anywhere.csv"

[[plan]]
id = "talk"
fee = "5"
period = "1 month"
bundles = ["200-seconds"]

[[bundle]]
id = "200-seconds"
seconds = 200
"""
LIMITS = """<sucl><service>all</service><maxunit><session>500</session>
<period><days>30</days><limit>1000000</limit><used>0</used></period></maxunit></sucl>"""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def wait_for(port: int) -> None:
    for _ in range(6000):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.02)
    raise TimeoutError(f"nothing listens on port {port}")


def tariffa(*arguments: object) -> Report:
    command = [str(TARIFFA), "--json", *map(str, arguments)]
    return dict(json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))


@contextlib.contextmanager
def running(*command: object, port: int) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as process:
        try:
            wait_for(port)
            yield process
        finally:
            process.terminate()


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(dir=PROJECT / "target") as folder:
        yield Path(folder)


class Server(contextlib.ExitStack):
    """The shipped set-up, with `more` at the end of its configuration."""

    def __init__(
        self, more: str = "", charging: str = "", catalog: dict[str, str] | None = None
    ) -> None:
        super().__init__()
        self.folder, self.http = self.enter_context(scratch()), free_port()
        self.config = self.folder / "tariffa.toml"
        diameter, http = f"127.0.0.1:{free_port()}", f"127.0.0.1:{self.http}"
        tariffa("init", self.folder, "--diameter", diameter, "--http", http)
        text = self.config.read_text().replace("[charging]\n", f"[charging]\n{charging}\n")
        self.config.write_text(text.replace("[log]\n", '[log]\nlevel = "warn"\n') + more)
        (self.folder / "cluster.token").write_text("only-for-a-benchmark")
        for name, content in (catalog or {}).items():
            (self.folder / "catalog" / name).write_text(content)
        self.start()

    def start(self) -> None:
        serving = running(TARIFFA, "serve", "--config", self.config, port=self.http)
        self.process = self.enter_context(serving)
        urllib.request.urlopen(f"http://127.0.0.1:{self.http}/readyz").close()

    def bench(self, seconds: int, *flags: object) -> Report:
        return tariffa("bench", "--config", self.config, "--seconds", seconds, *flags)

    def memory(self, which: str = "VmHWM") -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(f"{which}:")[1].split()[0]) // 1024

    def busy(self) -> collections.Counter[str]:
        """Microseconds of processor time so far, by the name of the thread."""
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        threads = collections.Counter(client=int((used.ru_utime + used.ru_stime) * 1e6))
        for task in Path(f"/proc/{self.process.pid}/task").iterdir():
            with contextlib.suppress(OSError):
                name = (task / "comm").read_text().strip()
                threads[name] += int((task / "schedstat").read_text().split()[0]) // 1000
        return threads

    def journal(self) -> int:
        return sum(file.stat().st_size for file in self.folder.glob("data/journal-*")) >> 20

    def disk(self) -> int:
        used = subprocess.run(["du", "-sm", self.folder], capture_output=True, check=False)
        return int(used.stdout.split()[0])

    def audit(self, load: Report | None = None) -> None:
        """With `load`, each session that it ended must have exactly one record."""
        records = tariffa("audit", "--config", self.config)["records"]
        if load and (ended := load["sessions_ended"]) != records:
            raise SystemExit(f"{ended} sessions ended, but there are {records} records")
        print(f"    audit: {records:,} records, clean")


def show(name: str, report: Report, against: str = "") -> int:
    """The latencies are those of the successes."""
    rate = RATES[name] = int(report["success_rate"])
    times = "  ".join(
        f"{key} {micros / 1000:.1f}" for key, micros in report["success_microseconds"].items()
    )
    ratio = f"   {rate / RATES[against]:.2f} of {against}" if against in RATES else ""
    print(f"{name:<32}{rate:>8,} a second   ms: {times}{ratio}", flush=True)
    for row in report["results"]:
        if row["result"] != 2001:
            print(f"    {row['count']:,} {row['type']} requests got {row['result']}")
    return rate


def drive(port: int, seconds: int, *flags: object) -> Report:
    return tariffa("bench", "--server", f"127.0.0.1:{port}", "--seconds", seconds, *flags)


def on_floor(seconds: int, *flags: object) -> Report:
    port = free_port()
    with (
        scratch() as folder,
        running(PROJECT / "target/floor", port, folder / "journal", port=port),
    ):
        return drive(port, seconds, *flags)


def floor(seconds: int) -> None:
    show("the floor", on_floor(seconds))


def baseline(seconds: int) -> None:
    port = free_port()
    with running(PROJECT / "benches/baseline/serve", port, "a.example", port=port):
        show("the baseline", drive(port, seconds), "the floor")


def rocksdb(seconds: int) -> None:
    with Server() as server:
        server.bench(1, "--rate", 10)
        before, report = server.busy(), server.bench(seconds)
        show("RocksDB", report, "the baseline")
        costs = (server.busy() - before).most_common()
        each = (f"{name} {micros / report['requests']:.1f}" for name, micros in costs[:7])
        print("    µs a request:", ", ".join(each))


def full_rate(seconds: int) -> int:
    if "RocksDB" not in RATES:
        rocksdb(seconds)
    return RATES["RocksDB"]


def rich(seconds: int) -> None:
    """Calls to random numbers by a deck of 200,000 prefixes, with a bundle and limits."""
    draw, prefixes = random.Random(1), set(range(1, 10))
    while len(prefixes) < 200_000:
        prefixes.add(draw.randrange(10**3, 10 ** draw.randint(4, 8)))
    deck = "prefix,rate\n" + "".join(f"{prefix},{1 + prefix % 50}\n" for prefix in prefixes)
    accounts = "id,identities,balance,plan,group\n" + "".join(
        f"bench-{number},+999{number:08},1000000,talk,all\n" for number in range(ACCOUNTS)
    )
    with Server(catalog={"anywhere.toml": RICH_CATALOG, "anywhere.csv": deck}) as server:
        for command, content in [(["sucl", "--group", "all"], LIMITS), (["import"], accounts)]:
            (file := server.folder / command[0]).write_text(content)
            tariffa("account", *command, file, "--config", server.config)
        flags = ["--context", "bench@a.example", "--called", "tel:+4", "--random-digits", 10]
        show("a deck, a bundle and limits", server.bench(seconds, *flags), "RocksDB")


def hot(seconds: int) -> None:
    with Server() as server:
        show("one account", server.bench(seconds, "--accounts", 1), "RocksDB")


def half(seconds: int) -> None:
    rate = full_rate(seconds) // 2
    with Server() as server:
        show("at half the rate", server.bench(seconds, "--rate", rate))
    show("the floor at that rate", on_floor(seconds, "--rate", rate))


def overload(seconds: int) -> None:
    rate = 2 * full_rate(seconds)
    with Server() as server:
        flood = server.bench(seconds, "--rate", rate, "--in-flight", 4096)
        show(f"{rate:,} offered", flood, "RocksDB")
        print(f"    {flood['rate']:,} answers a second; at most {server.memory()} MiB resident")
        server.audit(flood)


def million(seconds: int) -> None:
    with Server() as server:
        report = server.bench(seconds, "--accounts", 10**6, "--open", 10**6)
        show("a million accounts and sessions", report, "RocksDB")
        print(f"    at most {server.memory()} MiB resident")
        os.kill(server.process.pid, signal.SIGKILL)
        server.process.wait()
        began = time.monotonic()
        server.start()
        print(f"    serving {time.monotonic() - began:.1f} s after kill -9")
        server.audit(report)


def soak(seconds: int) -> None:
    """Ten times as long, with retention so short that it sets in."""
    settings = 'duplicate_memory = "1m"\nrecord_retention = "2m"'
    with Server(charging=settings) as server, ThreadPoolExecutor() as pool:
        load = pool.submit(server.bench, 10 * seconds)
        for step in range(1, 11):
            time.sleep(seconds)
            print(
                f"    {step * seconds} s: {server.memory('VmRSS')} MiB resident,",
                f"{server.disk()} MiB on disk, {server.journal()} of them the journal",
                flush=True,
            )
        show("with records expiring", load.result(), "RocksDB")
        server.audit()


def cluster(seconds: int) -> None:
    for nodes, partitions in [(3, 16), (1, 16), (1, 1)]:
        with contextlib.ExitStack() as stack:
            port, folder = free_port(), stack.enter_context(scratch())
            tuning = ["--shared_buffers=1GB", "--max_wal_size=8GB", "--log_min_messages=fatal"]
            stack.enter_context(
                running(PROJECT / "packaging/postgres", folder, port, *tuning, port=port)
            )
            time.sleep(1)
            section = f"""
                [cluster]
                postgres = ["postgres://tariffa@127.0.0.1:{port}/postgres"]
                listen = "127.0.0.1:0"
                token_file = "cluster.token"
                partitions = {partitions}
            """
            servers = [stack.enter_context(Server(section)) for _ in range(nodes)]
            time.sleep(2)
            report = servers[0].bench(seconds)
            show(f"{nodes} node(s), {partitions} partition(s)", report, "the baseline")
            servers[0].audit(report)


USUAL: list[Callable[[int], None]] = [floor, baseline, rocksdb, rich, hot, half, overload, cluster]
SCENARIOS = [*USUAL, million, soak]

if __name__ == "__main__":
    known = {scenario.__name__: scenario for scenario in SCENARIOS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("scenario", nargs="*", help=", ".join(known))
    wanted = parser.parse_args()
    if unknown := set(wanted.scenario) - set(known):
        parser.error(f"there is no scenario {unknown.pop()}")
    for name in wanted.scenario or [scenario.__name__ for scenario in USUAL]:
        known[name](wanted.seconds)
