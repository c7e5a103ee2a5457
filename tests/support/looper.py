"""A node that averages or mixes until a file `stop` appears, and prints a line for each call.

Usage: looper.py COORDINATOR NAME VERB SIZE. Its value is 1000 · its name + the call's number.
"""

import json
import os
import sys
import time

import numpy as np

from qconsensus.errors import ConsensusError
from qconsensus.node import Node

address, name, verb, size = sys.argv[1:]
try:
    with Node(address, name) as node:
        stop = False
        while not stop:
            value = np.full(int(size), 1000.0 * int(name) + node.calls)
            if verb == "mix" and node.calls % 2:
                assert np.ptp(node.mix(value)) == 0
                continue
            mean, stop = node.average((value, os.path.exists("stop")))
            assert np.ptp(mean) == 0
            print(json.dumps([node.calls - 1, mean[0], node.members]), flush=True)
            time.sleep(0.01)
except ConsensusError as error:
    sys.exit(str(error))
