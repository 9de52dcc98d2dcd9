"""Runs the parts of the benchmark that are asked for, and prints a Markdown table for each."""

import argparse
import platform
import sys
from contextlib import suppress
from pathlib import Path

from benchmark import (
    adaptive,
    beside_spectral,
    comparison,
    ensemble,
    flow,
    from_python,
    inputs,
    moving,
    own_parts,
    scaling,
)
from benchmark.ellipsoid import ellipsoid
from benchmark.measure import Runner
from benchmark.thin_spectral import thin_spectral

PARTS = {
    "pfhub": beside_spectral.pfhub,
    "starts": beside_spectral.starts,
    "flory": beside_spectral.flory,
    "cube": beside_spectral.cube,
    "ellipse": adaptive.ellipse,
    "drops": adaptive.drops,
    "thinner": adaptive.thinner,
    "coarsening": adaptive.coarsening,
    "ellipsoid": ellipsoid,
    "thin-spectral": thin_spectral,
    "bubble": flow.bubble,
    "stokes": flow.stokes,
    "twin": comparison.twin,
    "noise": comparison.noise,
    "mixed": comparison.mixed,
    "empty": scaling.empty,
    "eight": ensemble.eight,
    "moving": moving.moving,
    "python": from_python.python,
    "own": own_parts.own,
    "profile": scaling.profile,
    "roofline": scaling.roofline,
    "ranks": scaling.ranks,
    "iterations": scaling.iterations,
    "memory": scaling.memory,
    "large": scaling.large,
    "tables": inputs.tables,
}
# These run only if they are named. The last two find again what boxes.py stores.
ON_REQUEST = {
    "bubble-chcda": flow.bubble_chcda,
    "bubble-dolfinx": flow.bubble_dolfinx,
    "bubble-ambit": flow.bubble_ambit,
    "converged": beside_spectral.converged,
    "search": beside_spectral.search,
}


def processor() -> str:
    with suppress(OSError, IndexError):
        return Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
    return platform.machine()


def main() -> None:
    known = PARTS | ON_REQUEST
    parts = "\n".join(f"  {name:<14} {part.__doc__}" for name, part in known.items())
    parser = argparse.ArgumentParser(
        "run/bench", epilog=f"parts:\n{parts}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"all but the last {len(ON_REQUEST)}, if none is named"
    )
    parser.add_argument("--short", action="store_true", help="small cases and few steps")
    parser.add_argument("--no-plain", action="store_true", help="leave out the slow peers: plain DOLFINx, and Ambit")
    parser.add_argument("--ranks", type=int, default=2, help="2, if not given")
    parser.add_argument("--rounds", type=int, help="the runs of which a median is taken: 5, or 1 with --short")
    parser.add_argument("--options", default="", help="more for chcda, as in --options='-ts_rtol 1e-4'")
    options = parser.parse_args()
    if unknown := set(options.parts) - known.keys():
        parser.error(f"{', '.join(unknown)} is not a part. Choose from: {', '.join(known)}")
    rounds = max(options.rounds or (1 if options.short else 5), 1)
    bench = Runner(Path("out/bench"), options.ranks, options.short, not options.no_plain, rounds, options.options)
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    print(f"{processor()}, {options.ranks} ranks{', short mode' if options.short else ''}. Logs: {bench.folder}")
    for name in options.parts or PARTS:
        print(f"\n## {name}: {known[name].__doc__}\n", flush=True)
        known[name](bench)


main()
