"""Kills real runs at random moments, restarts them on other numbers of ranks, and compares with unbroken runs."""

import argparse
import random
import shutil
import signal
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import conftest  # noqa: F401 - lets mpiexec start more ranks than there are cores
import folders
from processes import Running

TOLERANCE = 1e-6
SMALL = "-epsilon 0.1 -ts_max_steps 60 -output_interval 2"
FIXED_MESHES = (
    f"twin {SMALL} -mesh_n 8 -sensors_grid 6 -sensors_noise 0.01 -observations_every 3 -observations_out DIR/read.h5",
    f"run {SMALL} -mesh_n 8 -scheme mixed -ts_type bdf -ts_adapt_type basic -ts_dt 1e-4 -initial 0.4*cos(5*x)*cos(3*y)",
    f"run {SMALL} -mesh_n 4 -dm_refine 1 -mesh_periodic -ts_dt 5e-4",
    f"sweep {SMALL} -mesh_n 6 -sensors_grid 4,8 -nudge_omega 200",
)
THIN = "-mesh_adapt -mesh_rtol 3e-3 -epsilon 0.01 -ts_max_steps 60 -output_interval 2 -ts_type bdf"
# A front that a source drives on; a drop that eats another; and a truth with a mesh of its own. The front's steps
# are so long that the default -snes_stol leaves errors of 1e-6 at some nodes, which would hide those of a restart.
ADAPTIVE_MESHES = (
    f"run {THIN} -mesh_length 1,0.125 -initial tanh((0.2-x+0.02*cos(25*y))/0.014) -source 0.3 -ts_adapt_type none "
    "-ts_dt 0.05 -snes_stol 1e-10",
    f"run {THIN} -mesh_length 0.6,0.25 -mesh_periodic -ts_adapt_type basic -ts_rtol 1e-2 -ts_atol 1e-2 "
    "-ts_adapt_dt_max 0.01 -initial tanh(max(0.04-hypot(x-.13,y-.12),0.07-hypot(x-.37,y-.11))/0.014)",
    f"twin {THIN} -mesh_length 0.6,0.125 -truth_epsilon 0.012 -truth_initial tanh((0.05-hypot(x-.2,y))/0.017) "
    "-initial -1 -sensors_grid 12 -ts_adapt_type none -ts_dt 1e-3 -observations_out DIR/read.h5",
)
# A light drop in a liquid that a lid stirs, on a mesh that follows both.
FLOWS = (
    "run -mesh_adapt -mesh_rtol 3e-3 -epsilon 0.02 -ts_max_steps 60 -output_interval 2 -mesh_length 0.5 -mobility 1e-3 "
    "-viscosity 0.02,0.01 -density 2,1 -gravity 0,-1 -wall_velocity_x top=1 -wall_slip bottom -ts_adapt_type none "
    "-ts_dt 0.01 -snes_stol 1e-10 -initial tanh((0.1-hypot(x-.25,y-.3))/0.028)",
)
CASES = {"fixed": FIXED_MESHES, "adaptive": ADAPTIVE_MESHES, "flow": FLOWS}
CASES["all"] = sum(CASES.values(), ())
MOST_KILLS_OF_A_RUN = 14
# A job is killed within so many steps. Those of an adaptive run must between them reach its changes of mesh.
MOST_STEPS, MOST_ADAPTIVE_STEPS = 3, 10
MOMENTS = {"start-up": 15, "taking over the folder": 15, "stepping": 70}


@dataclass
class Tally:
    moments: Counter = field(default_factory=Counter)
    victims: Counter = field(default_factory=Counter)
    ranks: Counter = field(default_factory=Counter)
    in_a_write: int = 0
    after_a_change: int = 0
    runs: int = 0
    worst: float = 0.0

    @property
    def kills(self):
        return self.moments.total()

    def __add__(self, other):
        sums = {name: value + getattr(other, name) for name, value in vars(self).items()}
        return Tally(**sums | {"worst": max(self.worst, other.worst)})

    def __str__(self):
        return (
            f"{self.kills} kills in {self.runs} runs; largest difference from the unbroken run {self.worst:.1e}\n"
            f"  moments: {dict(self.moments)}; {self.in_a_write} left a file half written\n"
            f"  {self.after_a_change} came after a change of mesh\n"
            f"  killed: {dict(self.victims)}\n  ranks: {dict(sorted(self.ranks.items()))}"
        )


class Campaign:
    """The seed fixes the choices. Where exactly a kill lands depends on the machine too."""

    def __init__(self, scratch, seed, cases=FIXED_MESHES):
        self.cases = cases
        self.scratch, self.random, self.tally = scratch, random.Random(seed), Tally()
        self.start_up = 0.0
        self.environment = {
            # Open MPI leaves files behind when it is killed, and lets the other ranks spin for seconds when one is.
            "TMPDIR": str(scratch),
            "OMPI_MCA_btl_vader_backing_directory": str(scratch),
            "OMPI_MCA_odls_base_sigkill_timeout": "0",
        }

    def start(self, case, name, ranks=1):
        options = f"-output {name} -restart -ts_monitor -checkpoint_interval {self.random.randint(1, 3)}"
        return Running(f"{case.replace('DIR', name)} {options}", self.scratch, ranks, self.environment)

    def unbroken(self, case):
        folder = self.scratch / f"unbroken{self.cases.index(case)}"
        if not folder.exists():
            began = time.monotonic()
            with self.start(case, folder.name) as job:
                job.wait_for_steps(1)
                self.start_up = time.monotonic() - began
                assert job.status() == 0, job.log
            assert case in FIXED_MESHES or len(list(folder.glob("fields/mesh_*.h5"))) > 1, f"one mesh in {folder}"
        return folder

    def wait_for(self, moment, job, most_steps):
        """False if the run ends first."""
        if moment == "start-up":
            then = time.monotonic() + self.random.uniform(0, 0.8 * self.start_up)
            return job.wait_until(lambda: time.monotonic() > then)
        if moment == "stepping":
            alive = job.wait_for_steps(self.random.randint(1, most_steps))
        else:
            alive = job.wait_until(lambda: "  solver " in job.log)
        time.sleep(self.random.uniform(0, 0.03))
        return alive and job.process.poll() is None

    def kill(self, job, ranks):
        victim = "the process" if ranks == 1 else self.random.choice(["the launcher", "one rank", "all"])
        share, pids = self.random.random(), [job.process.pid]
        if victim == "all":
            pids = [*job.ranks().values(), *job.members()]
        elif victim == "one rank" and job.wait_until(job.ranks):
            started = sorted(job.ranks().values()) or pids
            pids = [started[int(share * len(started))]]
        job.send(signal.SIGKILL, pids)
        return victim

    def break_once(self, job, ranks, folder, most_steps):
        """Whether the kill found the run unfinished."""
        moment, before = self.random.choices(list(MOMENTS), MOMENTS.values())[0], set(folder.rglob("*.unfinished"))
        if not self.wait_for(moment, job, most_steps):
            assert job.status() == 0, job.log
            return False
        victim = self.kill(job, ranks)
        too_late = "Done at" in job.log
        job.process.wait(60)
        assert "chcda: warning" not in job.log, job.log
        if victim != "the launcher":  # Its ranks may live on, and the restart must then cope with them.
            job.status()
            folders.assert_whole(folder)
        if not too_late:
            self.tally.moments[moment] += 1
            self.tally.victims[victim] += 1
            self.tally.ranks[ranks] += 1
            self.tally.after_a_change += len(list(folder.glob("fields/mesh_*.h5"))) > 1
            self.tally.in_a_write += bool(set(folder.rglob("*.unfinished")) - before)
        return not too_late

    def one_run(self, case, kills):
        unbroken, folder = self.unbroken(case), self.scratch / f"run{self.tally.runs}"
        most_steps = MOST_STEPS if case in FIXED_MESHES else MOST_ADAPTIVE_STEPS
        with ExitStack() as stack:
            jobs = []
            for _ in range(kills):
                ranks = 1 if self.tally.kills % 2 else self.random.choice([2, 2, 3])
                jobs.append(stack.enter_context(self.start(case, folder.name, ranks)))
                if not self.break_once(jobs[-1], ranks, folder, most_steps):
                    break
            last = stack.enter_context(self.start(case, folder.name))
            assert last.status() == 0 and "chcda: warning" not in last.log, last.log
            for job in jobs:
                job.status()
        difference = folders.difference(folder, unbroken)
        assert difference <= TOLERANCE, f"{folder} differs from {unbroken} by {difference:.1e}"
        self.tally.runs, self.tally.worst = self.tally.runs + 1, max(self.tally.worst, difference)

    def run(self, kills, tell=lambda _: None):
        while self.tally.kills < kills:
            case = self.cases[self.tally.runs % len(self.cases)]
            self.one_run(case, min(MOST_KILLS_OF_A_RUN, kills - self.tally.kills))
            tell(f"{self.tally.kills} of {kills} kills, largest difference {self.tally.worst:.1e}")
        return self.tally


def main():
    parser = argparse.ArgumentParser("run/kill-test", description=__doc__)
    parser.add_argument("kills", type=int, nargs="?", default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--meshes", choices=CASES, default="all", help="which runs are killed")
    parser.add_argument("--jobs", type=int, default=2, help="how many runs are at work at once")
    arguments = parser.parse_args()
    scratch = Path(tempfile.mkdtemp(prefix="chcda-kills-"))
    print(f"Working in {scratch}, which is kept if a run fails.", flush=True)

    def share(job):
        (scratch / str(job)).mkdir()
        campaign = Campaign(scratch / str(job), f"{arguments.seed}/{job}", CASES[arguments.meshes])
        kills = len(range(job, arguments.kills, arguments.jobs))
        return campaign.run(kills, lambda line: print(f"job {job}: {line}", flush=True))

    with ThreadPoolExecutor(arguments.jobs) as pool:
        print(sum(pool.map(share, range(arguments.jobs)), Tally()))
    shutil.rmtree(scratch)


if __name__ == "__main__":
    main()
