"""Measures real servers on this machine with `tariffa bench`.

usage: measure.py [--seconds N] [SCENARIO...]

The scenarios are those in SCENARIOS. Each gets a new store in target/, on the project's disk.
"""

import argparse
import collections
import contextlib
import functools
import json
import os
import random
import resource
import signal
import socket
import subprocess
import tempfile
import time
import timeit
import urllib.parse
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
SHORT_MEMORY = 'duplicate_memory = "1m"\nrecord_retention = "2m"'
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
        self.diameter = free_port()
        diameter, http = f"127.0.0.1:{self.diameter}", f"127.0.0.1:{self.http}"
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

    def get(self, path: str) -> Report:
        token = (self.folder / "admin.token").read_text().strip()
        headers = {"Authorization": f"Bearer {token}"}
        request = urllib.request.Request(f"http://127.0.0.1:{self.http}/v1/{path}", headers=headers)
        with urllib.request.urlopen(request) as answer:
            return dict(json.load(answer))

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


def show_costs(costs: collections.Counter[str], report: Report) -> None:
    most = [*costs.most_common(8), ("all", costs.total())]
    each = (f"{name} {micros / report['requests']:.1f}" for name, micros in most)
    print("    µs a request:", ", ".join(each))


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
        show_costs(server.busy() - before, report)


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


def radius(seconds: int) -> None:
    """The same calls by RADIUS: accounting alone, and after a login that holds the money."""
    full_rate(seconds)
    for name, flags in [("RADIUS accounting", []), ("RADIUS logins and accounting", ["--logins"])]:
        section = f"""
            [radius]
            listen = "127.0.0.1:{free_port()}"
            accounting = "127.0.0.1:{free_port()}"
            client = [{{ from = "127.0.0.1", secret_file = "admin.token", calls = true }}]
        """
        with Server(section) as server:
            first = server.bench(1, "--rate", 10)
            before, report = server.busy(), server.bench(seconds, "--radius", *flags)
            show(name, report, "RocksDB")
            show_costs(server.busy() - before, report)
            server.audit({"sessions_ended": first["sessions_ended"] + report["sessions_ended"]})


def firm(seconds: int) -> None:
    """The lines of one firm, which has a shared limit and channels."""
    settings = ["--balance", 10**11, "--shared-monthly-limit", 10**11, "--max-sessions", 10**4]
    for lines in (10, 10_000):
        rows = (f"bench-{number},+999{number:08},0,firm\n" for number in range(lines))
        with Server() as server:
            (file := server.folder / "lines").write_text(
                "id,identities,balance,payer\n" + "".join(rows)
            )
            for command in (["create", "firm", *settings], ["import", file]):
                tariffa("account", *command, "--config", server.config)
            report = drive(server.diameter, seconds, "--accounts", lines)
            show(f"a firm with {lines:,} lines", report, "a firm with 10 lines")
            server.audit(report)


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


def desk(seconds: int) -> None:
    """Searches among a million accounts, and re-rates a million records while charging goes on."""
    first, last = ["Ada", "Ben", "Zoë", "Noah", "Mia"], ["Müller", "Rossi", "Favre", "Keller"]
    rows = (
        f"k{number},+4179{number:07},{first[number % 5]} {last[number % 4]}{number % 5000},5\n"
        for number in range(10**6)
    )
    with Server('country_code = "41"') as server:
        (file := server.folder / "accounts").write_text(
            "id,identities,name,balance\n" + "".join(rows)
        )
        tariffa("account", "import", file, "--config", server.config)
        time.sleep(5)
        for text in ["079 099 99 99", "k999999", "zoe favre4002", "müller", "1", "nobody"]:
            path = f"accounts?search={urllib.parse.quote(text)}"
            times = sorted(timeit.repeat(functools.partial(server.get, path), number=1, repeat=9))
            print(f"a search for {text!r}: {times[4] * 1e3:.0f} ms, at most {times[-1] * 1e3:.0f}")
    tariff = '[[service]]\nid = "own"\nmatch = { context = "*bench@a.example" }\ntariff = "own"\n'
    tariff += '[[tariff]]\nid = "own"\nunit = "second"\nrate = { price = "2", per = 60 }\n'
    with Server(catalog={"own.toml": tariff}) as server, ThreadPoolExecutor() as pool:
        flags, records = ["--context", "bench@a.example"], 0
        while records < 10**6:
            records += server.bench(10, *flags)["sessions_ended"]
        (server.folder / "catalog/own.toml").write_text(tariff.replace('"2"', '"1"'))
        tariffa("reload", "--config", server.config)
        for more in [[], ["--post"]]:
            load, began = pool.submit(server.bench, seconds, "--rate", 10_000), time.monotonic()
            span = ["--from", "2020-01-01", "--to", "2100-01-01", *more]
            changed = tariffa("rerate", *span, "--config", server.config)["changed"]
            print(f"rerate {more}: {changed:,} records in {time.monotonic() - began:.0f} s")
            show("    charging meanwhile", load.result())
        server.audit()


def guarded(seconds: int) -> None:
    """Three fraud rules that fit every call, a cost tariff, and a report of all that."""
    rules = [("1h", 'spend = "1000000"'), ("10m", "count = 1000000"), ("1h", "concurrent = 1000")]
    catalog = (
        '[[service]]\nid = "own"\nmatch = { context = "*bench@a.example" }\ntariff = "voice"\n'
    )
    plain, flags = (
        catalog,
        ["--context", "bench@a.example", "--called", "tel:+4", "--random-digits", 10],
    )
    catalog += 'cost = "carrier"\n[[tariff]]\nid = "carrier"\nunit = "second"\nrate = { price = "1", per = 60 }\n'
    for number, (within, bound) in enumerate(rules):
        catalog += f'[[fraud]]\nid = "rule-{number}"\nmatch = {{ called = "4*" }}\nwithin = "{within}"\n{bound}\n'
    for name, text in [("without rules", plain), ("three rules and a cost", catalog)]:
        with Server(catalog={"own.toml": text}) as server:
            server.bench(1, "--rate", 10, *flags)
            show(name, server.bench(seconds, *flags), "without rules")
            server.audit()


def cdrs(_: int) -> None:
    """A month of ten million calls by 10,000 accounts to 1,000 destinations, in ten of Asterisk's files."""
    deck = "prefix,rate,name\n" + "".join(
        f"{2000 + own},{2 + own % 9},Place {own}\n" for own in range(1000)
    )
    catalog = (
        '[[service]]\nid = "own"\nmatch = { rating_group = 77 }\ntariff = "own"\ncost = "own"\n'
    )
    catalog += '[[tariff]]\nid = "own"\nunit = "second"\ndeck = "own.csv"\n'
    with Server(catalog={"own.toml": catalog, "own.csv": deck}) as server:
        (file := server.folder / "file").write_text(
            "id,identities,balance\n" + "".join(f"k{own},e164:1{own},5\n" for own in range(10**4))
        )
        tariffa("account", "import", file, "--config", server.config)
        for part in range(10):
            with file.open("w") as rows:
                for call in range(part * 10**6, (part + 1) * 10**6):
                    when = time.strftime('"%Y-%m-%d %H:%M:%S"', time.gmtime(1772323200 + call // 4))
                    head = f'"k{call % 10**4}","100","00{2000 + call * 7 % 1000}{call:07}","out","","SIP/100-{call:08x}"'
                    rows.write(
                        f'{head},"SIP/trunk-{call:08x}","Dial","",{when},{when},{when},60,60,"ANSWERED","BILLING"\n'
                    )
            began, options = time.monotonic(), ["--format", "asterisk", "--service", "own"]
            charged = tariffa("records", "import", file, *options, "--config", server.config)[
                "charged"
            ]
            print(f"{charged:,} rows charged in {time.monotonic() - began:.0f} s", flush=True)
        for by in ["day,service", "destination", "day,destination"]:
            took = timeit.timeit(
                functools.partial(server.get, f"reports/revenue?by={by}"), number=1
            )
            print(f"a report by {by}: {took * 1e3:.0f} ms")


def soak(seconds: int) -> None:
    """Ten times as long, with retention so short that it sets in."""
    with Server(charging=SHORT_MEMORY) as server, ThreadPoolExecutor() as pool:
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


class Postgres(contextlib.ExitStack):
    """A server with a database for each shard, or the synchronous standby of a `primary`."""

    def __init__(self, shards: int = 1, primary: "Postgres | None" = None) -> None:
        super().__init__()
        self.port, folder = free_port(), self.enter_context(scratch())
        if primary:
            copy = ["pg_basebackup", "-R", "-c", "fast", "-d", primary.url(), "-D", str(folder)]
            subprocess.run(copy, check=True)
        tuning = ["--shared_buffers=2GB", "--max_wal_size=8GB", "--log_min_messages=fatal"]
        serving = running(
            PROJECT / "packaging/postgres", folder, self.port, *tuning, port=self.port
        )
        self.process = self.enter_context(serving)
        time.sleep(1)
        self.urls = [self.url(f"shard{number}") for number in range(shards)]
        if primary:
            primary.ask("ALTER SYSTEM SET synchronous_standby_names = '*'")
            primary.ask("SELECT pg_reload_conf()")
        else:
            for number in range(shards):
                self.ask(f"CREATE DATABASE shard{number}", "postgres")

    def url(self, database: str = "shard0") -> str:
        return f"postgres://tariffa@127.0.0.1:{self.port}/{database}"

    def ask(self, statement: str, database: str = "shard0") -> str:
        command = ["psql", "-XAt", self.url(database), "-c", statement]
        return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()

    def processes(self) -> list[int]:
        first = self.process.pid
        return [first, *map(int, Path(f"/proc/{first}/task/{first}/children").read_text().split())]

    def busy(self) -> collections.Counter[str]:
        used = collections.Counter[str]()
        for process in self.processes():
            with contextlib.suppress(OSError):
                nanos = Path(f"/proc/{process}/schedstat").read_text().split()[0]
                used["PostgreSQL"] += int(nanos) // 1000
        return used


@contextlib.contextmanager
def nodes(count: int, urls: list[str], charging: str = "") -> Iterator[list[Server]]:
    """With 16 partitions."""
    section = f"""
        [cluster]
        postgres = {json.dumps(urls)}
        listen = "127.0.0.1:0"
        token_file = "cluster.token"
    """
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(Server(section, charging)) for _ in range(count)]
        time.sleep(2)
        yield servers


def cluster(seconds: int) -> None:
    for count in [1, 3]:
        with Postgres() as postgres, nodes(count, postgres.urls) as servers:

            def busy() -> collections.Counter[str]:
                used = sum((own.busy() for own in servers), postgres.busy())
                used["client"] //= len(servers)
                return used

            first = servers[0].bench(1, "--rate", 10)
            before, report = busy(), servers[0].bench(seconds)
            show(f"{count} node(s), 16 partitions", report, "the baseline")
            show_costs(busy() - before, report)
            servers[0].audit({"sessions_ended": first["sessions_ended"] + report["sessions_ended"]})


def lookups(seconds: int) -> None:
    """One request at a time, each for a user whom the node has not seen, or who has no account."""
    alone = ["--connections", 1, "--in-flight", 1]
    for shards in [1, 8]:
        with Postgres(shards) as postgres, nodes(1, postgres.urls) as [server]:
            unknown = drive(server.diameter, seconds // 4 + 1, *alone)["rate"]
            server.bench(1, "--rate", 10)
            known = drive(server.diameter, seconds // 4 + 1, *alone)["rate"]
            print(
                f"{shards} shard(s): {1e6 / unknown:.0f} µs a request of an unknown user,", end=" "
            )
            print(f"{1e6 / known:.0f} µs of a known one")


def time_until_served(server: Server) -> float:
    """Listing an account's sessions takes an answer from each partition."""
    began = time.monotonic()
    while True:
        with contextlib.suppress(OSError):
            server.get("sessions?account=bench-0")
            return time.monotonic() - began
        time.sleep(0.01)


def failover(_: int) -> None:
    """Under 10,000 requests a second."""
    with Postgres() as postgres, nodes(3, postgres.urls) as servers, ThreadPoolExecutor() as pool:
        servers[0].bench(1, "--rate", 10)
        load, times = pool.submit(servers[0].bench, 25, "--rate", 10_000), []
        for server in [*servers[1:]] * 2:
            time.sleep(5)
            server.process.kill()
            times.append(f"{time_until_served(servers[0]):.2f}")
            server.start()
        print("a killed node's accounts are served after", ", ".join(times), "s")
        load.result()
        servers[0].audit()
    with Postgres() as primary, Postgres(primary=primary) as standby, ThreadPoolExecutor() as pool:
        with nodes(
            3, [primary.url().replace("/shard0", f",127.0.0.1:{standby.port}/shard0")]
        ) as servers:
            servers[0].bench(1, "--rate", 10)
            load = pool.submit(servers[0].bench, 15, "--rate", 10_000)
            time.sleep(5)
            for process in (frozen := primary.processes()):
                os.kill(process, signal.SIGSTOP)
            standby.ask("SELECT pg_promote()")
            print(
                f"a silent primary is left {time_until_served(servers[0]):.2f} s after the promotion"
            )
            load.result()
            servers[0].audit()
        for process in frozen:
            os.kill(process, signal.SIGKILL)


def bloat(seconds: int) -> None:
    """Ten times as long at 10,000 a second, with retention so short that it sets in."""
    size = "(pg_total_relation_size('tariffa.{}') >> 20)"
    sizes = " || ' and ' || ".join(size.format(table) for table in ["entries", "journal"])
    with (
        Postgres() as postgres,
        nodes(1, postgres.urls, SHORT_MEMORY) as [server],
        ThreadPoolExecutor() as pool,
    ):
        load = pool.submit(server.bench, 10 * seconds, "--rate", 10_000)
        for step in range(1, 11):
            time.sleep(seconds)
            print(
                f"    {step * seconds} s: entries and journal have",
                postgres.ask(f"SELECT {sizes}"),
                "MiB",
                flush=True,
            )
        show("with records expiring", load.result())
        server.audit()


def cold(seconds: int) -> None:
    """A million accounts, on a node that has just started and has none of them in memory."""
    many, size = ["--accounts", 10**6], "SELECT pg_total_relation_size('tariffa.entries')"
    with Postgres() as postgres, nodes(1, postgres.urls) as [server]:
        server.bench(1, "--rate", 10, *many)
        server.process.terminate()
        server.process.wait()
        server.start()
        time.sleep(3)
        accounts, wal = int(postgres.ask(size)), postgres.ask("SELECT pg_current_wal_lsn()")
        before = server.busy() + postgres.busy()
        report = drive(server.diameter, seconds // 4 + 1, *many)
        show("accounts that are not in memory", report, "the baseline")
        show_costs(server.busy() + postgres.busy() - before, report)
        time.sleep(3)
        written = int(postgres.ask(f"SELECT pg_current_wal_lsn() - '{wal}'"))
        print(
            f"    {accounts // 10**6} B an account,",
            f"{(int(postgres.ask(size)) - accounts) // report['sessions_ended']} B a session,",
            f"{written // report['requests']} B of WAL a request",
        )


USUAL: list[Callable[[int], None]] = [
    floor,
    baseline,
    rocksdb,
    rich,
    radius,
    hot,
    half,
    overload,
    cluster,
]
SCENARIOS = [*USUAL, firm, desk, guarded, cdrs, million, soak, lookups, failover, bloat, cold]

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
