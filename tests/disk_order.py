"""`python disk_order.py WORDS...` is chcda, printing each file that it syncs or renames into place."""

import os
import sys

from chcda.cli.main import main


def fsync(descriptor, original=os.fsync):
    print("synced", os.fstat(descriptor).st_ino)
    original(descriptor)


def replace(source, target, original=os.replace):
    print("placed", os.stat(source).st_ino, os.path.basename(os.path.dirname(target)), os.path.basename(target))
    original(source, target)


os.fsync, os.replace = fsync, replace
sys.exit(main(sys.argv[1:]))
