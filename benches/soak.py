"""Keeps a server under mixed load, short of memory and on a store that fails, and checks every answer.

    python -m benches.soak [--seconds 600] [--connections 64]

The store fails 2% of its calls, and is away for 20 seconds in the middle. The run fails on a wrong
answer, a lost row, a hang, an error that the faults do not explain, resident memory over 105% of the
limit, or memory, tasks or file descriptors that do not return afterwards.
"""

import argparse
import collections
import concurrent.futures
import pathlib
import random
import sys
import tempfile
import time

from benches import soak_load, tables, web_log
from tests.support.server import Server, build
from tests.support.slow_s3 import SlowS3

MIB = 1 << 20
MEMORY_LIMIT = 1024 * MIB
FAILURE_RATE, AWAY_SECONDS = 0.02, 20
# Long enough for idle threads to end, and for pooled connections to the store to close.
SETTLING_SECONDS = 150
# Code that has been paged in stays resident, and a few connections to the store are always in use.
LEEWAY = {"Resident MiB": 96, "Tasks": 4, "Threads": 2, "File descriptors": 4}


def resources(server: Server) -> dict[str, int]:
    soak_load.drop_caches(server)
    time.sleep(2)
    sql = "SELECT metric, toUInt64(value) FROM system.asynchronous_metrics"
    metrics = {name: int(value) for name, value in web_log.parse_rows(server.query(sql))}
    process = pathlib.Path(f"/proc/{server.process.pid}")
    return {
        "Resident MiB": metrics["MemoryResident"] // MIB,
        "Tasks": metrics["AsyncTasks"],
        "Threads": len(list((process / "task").iterdir())),
        "File descriptors": len(list((process / "fd").iterdir())),
    }


def not_returned(before: dict[str, int], after: dict[str, int]) -> list[str]:
    return [name for name, leeway in LEEWAY.items() if after[name] > before[name] + leeway]


def settled(server: Server, before: dict[str, int]) -> dict[str, int]:
    deadline = time.monotonic() + SETTLING_SECONDS
    while not_returned(before, after := resources(server)) and time.monotonic() < deadline:
        time.sleep(3)
    return after


def run(load: soak_load.Load, s3: SlowS3, seconds: int, connections: int) -> collections.Counter[str]:
    s3.failure_rate, deadline = FAILURE_RATE, time.monotonic() + seconds
    with concurrent.futures.ThreadPoolExecutor(connections) as pool:
        clients = [pool.submit(load.run_client, random.Random(seed), deadline) for seed in range(connections)]
        time.sleep(seconds / 2)
        s3.is_away = True
        time.sleep(AWAY_SECONDS)
        s3.is_away = False
        outcomes = sum((client.result() for client in clients), collections.Counter[str]())
    s3.failure_rate = 0
    return outcomes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--connections", type=int, default=64)
    options = parser.parse_args()
    binary = build(release=True)
    with tempfile.TemporaryDirectory() as scratch, SlowS3(f"{scratch}/s3", delay_ms=5) as s3:
        config = {
            **s3.diskless_config(),
            "page_cache_max_size": "1T",
            "max_server_memory_usage": MEMORY_LIMIT,
        }
        with Server(binary, pathlib.Path(scratch) / "first", config, tables.PROFILE) as server:
            load = soak_load.Load(server)
            before = resources(server)
            outcomes = run(load, s3, options.seconds, options.connections)
            after, peak = settled(server, before), server.peak_memory() / MEMORY_LIMIT
        with Server(binary, pathlib.Path(scratch) / "second", config) as server:
            load.check_every_batch(server)

    print(f"{web_log.machine()}; {s3.counts['failed']:,} calls to the store failed\n")
    web_log.print_table(["Outcome", "Times"], sorted(outcomes.items()))
    web_log.print_table(["", "Before", "After"], ([name, before[name], after[name]] for name in LEEWAY))
    print(f"A new server has each of the {len(load.acknowledged):,} acknowledged inserts, once.")
    print(f"Peak resident memory was {peak:.0%} of the limit.")
    return int(peak > 1.05 or bool(not_returned(before, after)))


if __name__ == "__main__":
    sys.exit(main())
