"""The refits' tables on disk."""

import numpy as np
import pandas as pd
import pytest

import torchstock as ts
from torchstock.files import csv_text


def test_numbers_of_every_size_are_written_as_python_prints_them():
    random = np.random.default_rng(1)
    any_bits = random.integers(0, 2**64, 5000, dtype=np.uint64).view(float)
    powers = 10.0 ** np.arange(-8, 20)
    values = np.concatenate([any_bits, random.normal(size=5000) * random.choice(powers, 5000), powers, [0.0, -0.0]])
    values = values[~np.isnan(values)]
    assert csv_text(pd.DataFrame({"x": values}), header=False).split() == list(map(repr, values.tolist()))


def test_csv_is_what_pandas_would_write():
    table = pd.DataFrame(
        {
            "number": [0.1, np.nan, -np.inf, 1e-300, 1963.0],
            "whole": [1, 2, 2, -4, 5],
            "flag": [True, False, True, True, False],
            "text, quoted": ['a "b"', "c,d", None, "line\nbreak", "ø"],
            "mixed": pd.Series([1, 1.0, True, None, "x"], dtype=object),
            "nullable": pd.array([1, None, 3, 3, 3], dtype="Int64"),
            "single": np.array([0.1, 2, 3, np.nan, 5], dtype=np.float32),
        }
    )
    for part in (table, table[["number"]], table[:0]):
        assert csv_text(part) == part.to_csv(index=False, lineterminator="\n")


def test_parquet_holds_what_csv_does_and_replaces_it(example_fit, tmp_path, quick_plots):
    pytest.importorskip("pyarrow")
    ts.studies.selftest(example_fit, 3, out=tmp_path)
    as_text = {name: pd.read_csv(tmp_path / f"{name}.csv") for name in ("series", "parameters")}
    ts.studies.selftest(example_fit, 3, out=tmp_path, format="parquet")
    for name, expected in as_text.items():
        assert not (tmp_path / f"{name}.csv").exists()
        found = pd.read_parquet(tmp_path / f"{name}.parquet").astype({"member": int})
        pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_another_format_is_refused_before_any_work(example_fit, tmp_path):
    with pytest.raises(ts.InputError, match="csv, parquet"):
        ts.studies.selftest(example_fit, 3, out=tmp_path / "study", format="xlsx")
    assert not (tmp_path / "study").exists()
