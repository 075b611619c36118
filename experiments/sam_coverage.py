"""How often SAM's 95% intervals hold the true SSB and Fbar of the last year, over 2,000 simulated data sets.

python experiments/sam_coverage.py ../shared/reference/sam/nscod OUTPUT_FOLDER [DEVICES]
"""

import sys

import torchstock as ts

if __name__ == "__main__":
    fit = ts.fit(ts.SAM(ts.read_stock(sys.argv[1])))
    devices = int(sys.argv[3]) if len(sys.argv) > 3 else 1
    study = ts.studies.selftest(fit, 2000, seed=1, intervals=True, out=sys.argv[2], devices=devices, progress=True)
    last = study.table[study.table["quantity"].isin(["ssb", "fbar"])].groupby("quantity").tail(1)
    print(
        last[
            ["quantity", "year", "n_intervals", "coverage", "coverage_se", "relative_error", "relative_error_se"]
        ].to_string()
    )
    print(study.summary()["status"].value_counts())
