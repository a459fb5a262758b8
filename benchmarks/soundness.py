"""The soundness campaign: python -m benchmarks.soundness [--combined N] [--count N] [--several N] ...

Each seed, from `--first` on, draws a problem and is judged against an independent answer.
docs/benchmarks.md describes the families.
The exit status is 1 if any answer is wrong.
"""

import argparse
import multiprocessing
import sys
from collections import Counter
from itertools import chain

from tests.support import trials

# Each family's trial, and its usual number of seeds.
FAMILIES = {
    "count": (trials.run_trial, 10000),
    "combined": (trials.run_combined, 10000),
    "composed": (trials.run_composed, 5000),
    "several": (trials.run_several, 1000),
    "mandates": (trials.run_mandate, 2000),
    "holdings": (trials.run_holdings, 2000),
    "discrete": (trials.run_discrete, 2000),
    "extremes": (trials.run_extreme, 3000),
    "edits": (trials.run_edits, 500),
    "quadrics": (trials.run_quadrics, 2000),
    "floors": (trials.run_floors, 1000),
    "respelled": (trials.run_respelled, 2000),
    "multiplied-out": (trials.run_multiplied_out, 2000),
}


def main() -> None:
    from tqdm import tqdm

    from .reporting import bar_chart, print_table

    parser = argparse.ArgumentParser(description=__doc__)
    for name, (_, count) in FAMILIES.items():
        parser.add_argument(f"--{name}", dest=name, type=int, default=count)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    counts = {run: vars(arguments)[name] for name, (run, _) in FAMILIES.items()}
    tally: Counter[tuple[str, str]] = Counter()
    unreferenced = 0
    with multiprocessing.get_context("spawn").Pool(initializer=trials.make_contradictions_fatal) as pool:
        verdicts = chain.from_iterable(
            pool.imap_unordered(run, range(arguments.first, arguments.first + count), 4)
            for run, count in counts.items()
        )
        for seed, objective, setting, verdict in tqdm(verdicts, total=sum(counts.values()), disable=None):
            tally[objective, verdict.outcome] += 1
            unreferenced += not verdict.has_reference
            if verdict.outcome in ("wrong", "unproved"):
                tqdm.write(f"{verdict.outcome}: seed {seed} ({objective}, {setting}): {verdict.remark}")
    shapes = sorted({objective for objective, _ in tally})
    outcomes = ("proved", "not attained", "local", "refused", "unproved", "wrong")
    rows = [[objective, *(tally[objective, outcome] for outcome in outcomes)] for objective in shapes]
    totals = ["all", *(sum(row[column] for row in rows) for column in range(1, len(outcomes) + 1))]
    print_table("soundness", ["objective", *outcomes], [*rows, totals])
    print(f"{unreferenced} problems had no usable reference value and were checked for consistency only.")
    series = {outcome: [tally[objective, outcome] for objective in shapes] for outcome in outcomes}
    bar_chart("soundness", shapes, series, "problems", logarithmic=False)
    sys.exit(bool(totals[-1]))


if __name__ == "__main__":
    main()
