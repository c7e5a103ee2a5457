"""Many storms against the judge of histories.

Usage: python -m benchmarks.histories seeded|real FIRST:STOP [AT_ONCE]. `real` needs root.
"""

import re
import sys
import tempfile
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from support.blind_world import tiny_pieces
from support.processes import Fleet
from support.real_storm import RealStorm
from support.storm import Storm


def _kinds(errors: list[str]) -> list[str]:
    return ["ended with: " + re.sub(r"\d+|\b[xy]\b", "N", text)[:70] for text in errors]


def seeded(seed: int) -> tuple[list[str], Counter[str]]:
    with tiny_pieces(), warnings.catch_warnings(action="ignore"):
        try:
            (storm := Storm(seed)).run()
        except Exception as error:  # a hang or a bug, which must not hide the other seeds
            return [repr(error)], Counter()
    (faults, lost), errors = storm.verdicts(), [str(p.error) for p in storm.processes if p.error]
    seen = Counter([*(fault for fault, _ in storm.faults), *_kinds(errors)])
    return faults, seen + Counter({"answers lost with a node": lost, "new trees": storm.plans()})


def real(seed: int) -> tuple[list[str], Counter[str]]:
    with (
        tempfile.TemporaryDirectory() as folder,
        Fleet(folder) as fleet,
        RealStorm(fleet, "steps" if seed % 4 else "plain") as storm,
    ):
        storm.rage(seed)
        try:
            faults, lost = storm.finish()
        except AssertionError as error:
            faults, lost = [f"{error}: {[one.err for one in fleet.started]}"], 0
        errors = [one.err.splitlines()[-1] for one in storm.processes if one.poll() == 1]
        counts = {"answers lost": lost, "new trees": storm.hub.err.count("on trial")}
    return faults, Counter([*storm.faults, *_kinds(errors)]) + Counter(counts)


if __name__ == "__main__":
    seeds, total, bad = range(*map(int, sys.argv[2].split(":"))), Counter[str](), 0
    with ProcessPoolExecutor(int(sys.argv[3]) if sys.argv[3:] else 2) as pool:
        runs = pool.map({"seeded": seeded, "real": real}[sys.argv[1]], seeds)
        for seed, (faults, seen) in zip(seeds, runs):
            total, bad = total + seen, bad + bool(faults)
            if faults:
                print(f"seed {seed}: {faults[0]}", flush=True)
    print(
        f"{bad} of {len(seeds):,} runs have a fault.",
        *(f"{n} {k}" for k, n in total.items()),
        sep="\n",
    )
    sys.exit(bool(bad))
