"""The commands: parse, call, print."""

import os
import time

LAUNCHED_AT = time.monotonic()

# Our arithmetic never gains from BLAS threads, and starting them slows every process down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
