import os

import pytest
from hypothesis import settings

# Open MPI must accept root and three ranks on two cores, and ranks must leave the cores to one another.
os.environ.update(
    OMPI_ALLOW_RUN_AS_ROOT="1",
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1",
    OMPI_MCA_rmaps_base_oversubscribe="1",
    OMPI_MCA_hwloc_base_binding_policy="none",
    OMPI_MCA_mpi_yield_when_idle="1",
    PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe",
    PRTE_MCA_hwloc_default_binding_policy="none",
    OMP_NUM_THREADS="1",
)
# Probing for network cards would cost each of the many short jobs a good part of a second.
os.environ.setdefault("OMPI_MCA_pml", "ob1")
os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
os.environ.setdefault("HWLOC_COMPONENTS", "-linuxio,-pci,-opencl,-gl")

import launch  # noqa: F401 - keeps the environment as it is before MPI starts in this process
import processes

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure():
    """Gives each worker its own cores, which its jobs inherit.

    A rank of Open MPI that waits then yields to the rank that it waits for, and does not spin on another core.
    MPICH's ranks do not yield, so they need all the cores that there are.
    """
    if "PYTEST_XDIST_WORKER" in os.environ and processes.OPEN_MPI and hasattr(os, "sched_setaffinity"):
        cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
        worker = int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")) % workers
        if workers <= len(cores):
            os.sched_setaffinity(0, cores[worker::workers])


@pytest.fixture(scope="session", autouse=True)
def standing_jobs():
    yield
    processes.end_standing_jobs()
