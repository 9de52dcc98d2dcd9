"""The wheel, and the layers of the package."""

import os
import subprocess
import sys

from launch import ENVIRONMENT, ROOT, python


def test_wheel_runs_a_twin_away_from_the_checkout(tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    environment = ENVIRONMENT | {"PATH": f"{os.path.dirname(sys.executable)}{os.pathsep}{ENVIRONMENT['PATH']}"}
    # Optimising the kernels would take most of a minute. All other tests run the optimised ones, from the same recipe.
    (tmp_path / "unoptimised").write_text('#!/bin/sh\nexec "$@" -O0\n')
    (tmp_path / "unoptimised").chmod(0o755)
    environment["CMAKE_C_COMPILER_LAUNCHER"] = str(tmp_path / "unoptimised")
    build = ["wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, ROOT]
    subprocess.run([*pip, *build], check=True, env=environment)
    install = ["install", "--no-deps", "--no-index", "--target", tmp_path / "site", *tmp_path.glob("*.whl")]
    subprocess.run([*pip, *install], check=True, env=environment)

    # Without `site`, Python does not see the editable install.
    others = [folder for folder in sys.path if folder and folder not in (str(ROOT), str(ROOT / "tests"))]
    away = {"cwd": tmp_path, "env": {"PYTHONPATH": os.pathsep.join([str(tmp_path / "site"), *others])}}
    where = python("-S", "-c", "from chcda.support import native; print(native._library())", **away).stdout
    assert str(tmp_path / "site") in where
    assert (tmp_path / "site/chcda/py.typed").exists()
    python("-S", "-m", "chcda", "twin", "-mesh_n", "16", "-sensors_grid", "8", "-ts_max_steps", "30", ranks=2, **away)
    python("-S", "-c", "import chcda; assert chcda.open('chcda-out').history['error_l2'][-1] < 1e-4", **away)
