import os

# Before numpy loads: BLAS threads only fight the other test processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
