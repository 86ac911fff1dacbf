"""Size, power and coverage of every test, interval and criterion, by simulation.

`python benchmarks/calibration.py [case ...]` prints the table of docs/calibration.md, and `--write` puts it there.
A new statistic gets its row by a line in a case of `calibration_cases.py` or `calibration_publishing.py`.
"""

import argparse
import os
import warnings
import zlib
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # samples run side by side, on small matrices

import calibration_cases  # noqa: F401 (this and the next register their cases)
import calibration_publishing  # noqa: F401
import numpy as np
import pandas as pd
from calibration_kit import CASES, Record
from joblib import Parallel, delayed

from spreg_tidy.progress import track

PAGE = Path(__file__).parents[1] / "docs" / "calibration.md"
TABLE_MARK = "<!-- make calibrate writes everything below this line -->"
TARGETS = {"size": (0.03, 0.075), "coverage": (0.925, 0.975), "chosen": (0.5, 1.0), "failed": (0.0, 0.01)}
ALTERNATIVE_SHARE = 0.25  # power needs less precision than size does


def run_samples(name, alternative, seeds):
    """A row for each statistic in each sample."""
    rows = []
    for seed in seeds:
        record = Record(alternative)
        rng = np.random.default_rng([zlib.crc32(name.encode()), alternative, seed])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            CASES[name].simulate(rng, record)
        rows += record.rows
    return rows


def calibrate(name, share=1.0, n_jobs=1, with_power=True):
    """For each statistic and measure: the rate, its Monte Carlo error, and how often the output gave a caution."""
    samples = max(round(share * CASES[name].samples), 4)
    plan = [(False, samples)]
    if with_power and CASES[name].has_alternative:
        plan.append((True, max(round(ALTERNATIVE_SHARE * samples), 10)))
    jobs = [
        delayed(run_samples)(name, alternative, seeds)
        for alternative, total in plan
        for seeds in np.array_split(np.arange(total), 10)
    ]
    found = track(Parallel(n_jobs, return_as="generator")(jobs), name, len(jobs))
    rows = pd.DataFrame([row for part in found for row in part], columns=["statistic", "measure", "value", "caution"])
    groups = rows.dropna().groupby(["statistic", "measure"], sort=False)
    table = groups.agg(
        rate=("value", "mean"), error=("value", "sem"), samples=("value", "size"), caution=("caution", "mean")
    )
    return table.reset_index()


def misses(table, errors=0.0):
    """The rows whose rate lies outside its target by more than so many Monte Carlo errors, without a caution."""
    low, high = np.array([TARGETS.get(measure, (0.0, 1.0)) for measure in table["measure"]]).T
    # A rate of 0 or 1 has no spread of its own, so the error is at least that at the target's edge.
    edge = np.clip(table["rate"], low, high)
    slack = errors * np.maximum(table["error"], np.sqrt(edge * (1 - edge) / table["samples"]) * (table["error"] == 0))
    return table[((table["rate"] - edge).abs() > slack) & (table["caution"] < 0.9)]


def as_markdown(name, table):
    """One case: a line for each statistic."""
    outside = set(misses(table).index)
    lines = [f"### {name}", "", f"{CASES[name].simulate.__doc__} {CASES[name].samples:,} samples.", ""]
    lines += ["| Statistic | Measure | Rate | Power |", "|---|---|---|---|"]
    for statistic, rows in table.groupby("statistic", sort=False):
        cells = {}
        for row in rows.itertuples():
            mark = " †" if row.caution >= 0.9 else " ‡" if row.Index in outside else ""
            cells[row.measure] = f"{100 * row.rate:.1f} ± {100 * row.error:.1f}{mark}"
        power = cells.pop("power", "")
        lines += [f"| {statistic} | {measure} | {rate} | {power} |" for measure, rate in cells.items()]
    return "\n".join(lines) + "\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="the beginnings of the names of the cases to run; by default, all")
    parser.add_argument("--share", type=float, default=1.0, help="run this share of the samples")
    parser.add_argument("--write", action="store_true", help="replace those cases in docs/calibration.md")
    arguments = parser.parse_args()
    for name in CASES:
        if name.startswith(tuple(arguments.cases or [""])):
            text = as_markdown(name, calibrate(name, arguments.share, -1))
            print(text, flush=True)
            if arguments.write:
                write(name, text)


def write(name, text):
    """Replace one case's section of the page."""
    head, body = PAGE.read_text().split(TABLE_MARK)
    sections = {part.split("\n")[0]: f"### {part.strip()}\n" for part in body.split("### ")[1:]} | {name: text}
    PAGE.write_text("\n".join([head + TABLE_MARK + "\n", *[sections[case] for case in CASES if case in sections]]))


if __name__ == "__main__":
    main()
