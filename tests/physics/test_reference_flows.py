"""Spinodal decompositions in three kinds of flow, against an independent spectral solver."""

import numpy as np
import pytest
from flow_validation.spectral import FLOWS, MIXTURE, TIMES
from launch import history
from processes import all_done


@pytest.mark.parametrize(("flow", "ranks"), list(zip(FLOWS, (1, 2, 1))), ids=["stokes", "inertia", "hele_shaw"])
def test_the_energy_and_the_speed_on_a_coarse_mesh(flow, ranks, tmp_path):
    ends = f"-ts_max_time {TIMES[-1]} -output_times {','.join(map(str, TIMES))}"
    all_done({"": f"run {MIXTURE} {flow} -mesh_n 40 {ends} -output out"}, tmp_path, ranks)
    rows, (energies, speeds) = history(tmp_path / "out"), FLOWS[flow]
    assert np.interp(TIMES, rows["time"], rows["energy"]) == pytest.approx(energies, rel=0.005)
    assert np.interp(TIMES, rows["time"], rows["speed"]) == pytest.approx(speeds, rel=0.02)
    assert rows["kinetic_energy"] == pytest.approx(("density" in flow) * rows["speed"] ** 2 / 2)
    assert np.ptp(rows["mass"]) < 1e-14
    assert (np.diff(rows["energy"] + rows["kinetic_energy"]) < 0).all()
