"""Holds the commands, which only parse their options, call the other packages, and print."""

import gc
import os
import time

LAUNCHED_AT = time.monotonic()

# Imports make many objects and no garbage. `App` restores the thresholds after them.
USUAL_THRESHOLDS = gc.get_threshold()
gc.set_threshold(200_000)

# Our arithmetic never gains from BLAS threads, and starting them slows every process down.
OWN_VARIABLES = {"OPENBLAS_NUM_THREADS"} - os.environ.keys()
os.environ.update(dict.fromkeys(OWN_VARIABLES, "1"))
