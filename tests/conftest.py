import gc

import matplotlib

matplotlib.use("agg")
gc.set_threshold(50_000)  # the many cached graphs make each full collection slow
