"""PYTHONPATH=run python -m flow_validation DIR [CASE ...] prints the errors, and fails if one misses its target."""

import subprocess
import sys
from pathlib import Path

import chcda
from flow_validation.cases import CASES, misses


def main(folder: Path, names: list[str]) -> int:
    if unknown := [name for name in names if name not in CASES]:
        sys.exit(f"There is no case {unknown[0]}. Choose from {', '.join(CASES)}.")
    status = 0
    for name in names or CASES:
        line = ["run", *CASES[name].words, "-overwrite", "-output", str(folder / name)]
        subprocess.run([sys.executable, "-m", "chcda", *line], check=True, stdout=subprocess.DEVNULL)
        errors = CASES[name].errors(chcda.open(folder / name))
        missed = misses(errors)
        listed = ", ".join(f"{kind} {error:.2g}{' MISSED' * (kind in missed)}" for kind, error in errors.items())
        print(f"{name:<24} {listed}", flush=True)
        status |= bool(missed)
    return status


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2:]) if sys.argv[1:] else __doc__)
