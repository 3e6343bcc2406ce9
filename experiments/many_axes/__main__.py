"""`make many-axes`: solves 20 seeded problems, or the seeds that are named, and prints one table."""

import sys

from many_axes.study import faults, run_seed

print("| seed | problem | status | estimate | error | seconds |\n| --- | --- | --- | --- | --- | --- |")
outcomes = []
for seed in map(int, sys.argv[1:] or range(20)):
    outcomes.append(run_seed(seed))
    print(outcomes[-1], flush=True)
print(f"\nExit 0: {sum(one.status == 'converged' for one in outcomes)} of {len(outcomes)}.")
sys.exit("; ".join(faults(outcomes)) or 0)
