"""The command line of the study. It exits 1 if a criterion is not met."""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

from trust.study import Outcome, faults, run_seed, run_seeds, table

# A process keeps all that JAX compiles for it, so it ends after this many seeds.
_SEEDS_PER_PROCESS = 8


def _in_a_new_process(seeds: range) -> list[Outcome]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
        return worker.submit(run_seeds, seeds).result()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m trust", description="Check results on seeded random specs.")
    parser.add_argument("count", nargs="?", type=int, default=300, help="how many specs to draw (300)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (0)")
    parser.add_argument("--jobs", type=int, default=2, help="worker processes (2)")
    parser.add_argument("--seed", type=int, help="rerun this seed alone, printing its specs as YAML, and all errors")
    parser.add_argument("--out", type=Path, default=Path("results/trust"), help="where --seed keeps its results")
    options = parser.parse_args()
    if options.seed is not None:
        sys.exit("; ".join(faults([run_seed(options.seed, options.out)])) or 0)
    # Workers share the cores, and BLAS threads would spin against each other.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    seeds = range(options.first, options.first + options.count)
    batches = [seeds[start : start + _SEEDS_PER_PROCESS] for start in range(0, len(seeds), _SEEDS_PER_PROCESS)]
    with ThreadPoolExecutor(options.jobs) as threads:
        outcomes = [outcome for batch in threads.map(_in_a_new_process, batches) for outcome in batch]
    print(f"\n{table(outcomes)}")
    sys.exit("; ".join(faults(outcomes)) or 0)


if __name__ == "__main__":
    main()
