"""`python -m hazardry`."""

import sys

from hazardry.cli import main

sys.exit(main())
