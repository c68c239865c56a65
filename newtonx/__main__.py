"""`python -m newtonx` is the `newtonx` command."""

import sys

from newtonx.cli.main import main

sys.exit(main())
