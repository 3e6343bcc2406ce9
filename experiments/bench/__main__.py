"""`make bench`: prints the table of docs/performance.md, and draws error against time."""

import argparse
from pathlib import Path

from bench import axes, economy, grid, paper, precision, reachability, whole
from bench.measure import ROOT

_PAPER = paper.solves, paper.mfgsolver, paper.commands, paper.scale, paper.sweep
_FIELD = whole.ordinary, whole.first_runs, grid.crowd_blob, grid.congestion_step, grid.scaling, grid.stencil
_CONTROL = reachability.car, reachability.air3d, reachability.car_with_speed
PARTS = {part.__name__: part for part in (*_PAPER, *_FIELD, *_CONTROL, axes.many_axes, economy.aiyagari_shock)}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(PARTS)}, precision; all by default")
parser.add_argument("--peer", type=Path, required=True, help="a Python that has mfgsolver")
arguments = parser.parse_args()
parts, peer = arguments.parts or [*PARTS, "precision"], arguments.peer.absolute()
if unknown := set(parts) - {*PARTS, "precision"}:
    parser.error(f"unknown part: {', '.join(unknown)}")

print("| work | beside | measured |\n| --- | --- | --- |")
for part in parts:
    for row in PARTS[part](peer) if part in PARTS else ():
        print("| " + " | ".join(row) + " |", flush=True)
if "precision" in parts:
    precision.draw(peer, ROOT / "results" / "bench" / "error_against_time.png")
    print("\nwrote results/bench/error_against_time.png")
