import sys

from tests.generated.batch import main

sys.exit(main())
