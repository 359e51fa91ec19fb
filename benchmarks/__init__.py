"""Each module times pp_ext beside a peer on the same work, compares the answers, and returns tables."""

import os

# Before numpy loads: every figure is for one thread unless its row says otherwise.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
