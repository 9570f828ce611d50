"""`python -m dal_dispatch` is `dal-dispatch`."""

import sys

from dal_dispatch.cli.main import main

sys.exit(main())
