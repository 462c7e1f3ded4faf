"""`python -m nls_fem` is the command `nls-fem`."""

import sys

from nls_fem.cli.main import main

sys.exit(main())
