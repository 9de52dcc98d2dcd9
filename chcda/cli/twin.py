"""chcda twin"""

from chcda.cli.experiment import build_twins
from chcda.cli.invocation import Invocation
from chcda.cli.job import Job


def main(invocation: Invocation) -> int:
    return Job(invocation, build_twins).run()
