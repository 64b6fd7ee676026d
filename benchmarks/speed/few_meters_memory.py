"""Given METHOD DATASET: estimate its test scans, and print the peak bytes and seconds per scan."""

import sys
import time

from threadpoolctl import threadpool_limits

import mlse
from benchmarks.speed.peak_memory import peak_bytes
from mlse.formats.dataset import open_dataset

if __name__ == "__main__":
    method, data = sys.argv[1], open_dataset(sys.argv[2])
    if method == "completion":
        estimator = mlse.estimator(method, grid=data.path / "grid.m")
    else:
        estimator = mlse.train(method, data, settings={"impedance_relative_std": 0.0})
    table = data.scenarios("test-10")[0].read()
    with threadpool_limits(1):
        estimator.estimate(table[:1])
        start = time.process_time()
        estimate = estimator.estimate(table)
    seconds = (time.process_time() - start) / len(table)
    if estimate.std.isna().any(axis=None):
        sys.exit("The estimate lacks error bars.")
    print(peak_bytes(), seconds)
