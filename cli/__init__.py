"""The commands: parse, call, print."""

import gc
import os
import time

LAUNCHED_AT = time.monotonic()

# Imports make many objects and no garbage. `App` sets this back when they are over.
USUAL_THRESHOLDS = gc.get_threshold()
gc.set_threshold(200_000)

# Our arithmetic never gains from BLAS threads, and starting them slows every process down.
OWN_VARIABLES = {"OPENBLAS_NUM_THREADS"} - os.environ.keys()
os.environ.update(dict.fromkeys(OWN_VARIABLES, "1"))
