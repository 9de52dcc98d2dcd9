import sys

from chcda.cli.main import main

sys.exit(main())
