"""200 replicates of 20 years on North Sea cod, with SAM refitted each year, beside a self-test's cost per refit.

python experiments/closed_loop_cod.py ../shared/reference/sam/nscod [REPLICATES]
"""

import sys
import time
import warnings

import torch

import torchstock as ts

torch.set_num_threads(1)
warnings.simplefilter("ignore", ts.TorchstockWarning)
fit, replicates = ts.fit(ts.SAM(ts.read_stock(sys.argv[1]))), int([*sys.argv, 200][2])
start = time.process_time()
ts.studies.selftest(fit, 1024, seed=1)
middle = time.process_time()
rules = {"F 0.3 over 150 kt": ts.advice.HockeyStick(0.3, 150_000)}
study = ts.advice.closed_loop(fit, rules, 20, replicates, seed=1, limit=107_000, implementation_sd=0.1)
end = time.process_time()
print(study.table.T.to_string(header=False))
print(f"{1000 * (end - middle) / (20 * replicates):.1f} ms a refit in the loop, all told ({end - middle:.0f} s)")
print(f"{1000 * (middle - start) / 1024:.1f} ms a replicate of the self-test")
