"""Times `adopt` and `migrate` on one schema at two sizes. `scripts/bench-adoption` builds Rowfence and runs this."""

import argparse
import json
import os
import statistics
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from stand import BINARY, HERE, progress, spawn

SCALES = [1, 10]
STEPS = ["adopt", "migrate"]


def psql(url: str, text: str, *flags: str) -> None:
    subprocess.run(["psql", "-Xq", "-v", "ON_ERROR_STOP=1", *flags, url], input=text, text=True, check=True)


def with_database(url: str, name: str) -> str:
    return f"{url.rsplit('/', 1)[0]}/{name}"


def seconds_of(url: str, *arguments: str | Path) -> float:
    start = time.perf_counter()
    done = subprocess.run([BINARY, *arguments], env=os.environ | {"ROWFENCE_MIGRATE_URL": url}, capture_output=True)
    if done.returncode:
        raise SystemExit(done.stderr.decode())
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=300_000, help="at the smaller size")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        demo = spawn(stack, [BINARY, "demo", "--data-dir", folder / "demo", "--listen", "127.0.0.1:0"])
        while not (folder / "demo/demo.json").exists():
            if demo.poll() is not None:
                raise SystemExit("The demo did not start.")
            time.sleep(0.1)
        urls = json.loads((folder / "demo/demo.json").read_text())["database"]
        root, owner = urls["superuserUrl"], urls["migrateUrl"].split("//")[1].split(":")[0]

        # Rowfence itself is installed first, so that its fixed cost does not flatter the ratio.
        for scale in SCALES:
            psql(root, f"create database size_{scale} owner {owner}")
            url = with_database(urls["migrateUrl"], f"size_{scale}")
            psql(url, (HERE / "adoption.sql").read_text(), "-v", f"rows={options.rows * scale}")
            seconds_of(url, "migrate", "--with", "none")

        url = with_database(urls["migrateUrl"], "trial")
        samples: dict[tuple[str, int], list[float]] = {(step, scale): [] for step in STEPS for scale in SCALES}
        for turn, scale in enumerate(SCALES * options.rounds, 1):
            psql(root, f"create database trial template size_{scale} owner {owner}; checkpoint")
            module = folder / str(turn) / "shop"
            adopt = ["adopt", "public", "--tenant-table", "stores", "--out"]
            samples["adopt", scale].append(seconds_of(url, *adopt, module))
            samples["migrate", scale].append(seconds_of(url, "migrate", "--module", module))
            psql(root, "drop database trial with (force)")
            progress("Adopting", turn, len(SCALES) * options.rounds)

    for step in STEPS:
        small, large = (statistics.median(samples[step, scale]) for scale in SCALES)
        print(f"{step:8} {options.rows:,} rows: {small:.2f} s. Ten times as many: {large:.2f} s, {large / small:.1f}×")


if __name__ == "__main__":
    main()
