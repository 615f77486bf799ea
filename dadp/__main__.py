import sys

from dadp.cli import main

sys.exit(main())
