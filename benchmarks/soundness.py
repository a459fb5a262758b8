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

from tests.support.trials import (
    make_contradictions_fatal,
    run_combined,
    run_composed,
    run_discrete,
    run_edits,
    run_extreme,
    run_holdings,
    run_mandate,
    run_multiplied_out,
    run_quadrics,
    run_respelled,
    run_several,
    run_trial,
)


def main() -> None:
    from tqdm import tqdm

    from .reporting import bar_chart, print_table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--combined", type=int, default=10000)
    parser.add_argument("--composed", type=int, default=5000)
    parser.add_argument("--count", type=int, default=10000)
    parser.add_argument("--several", type=int, default=1000)
    parser.add_argument("--mandates", type=int, default=2000)
    parser.add_argument("--holdings", type=int, default=2000)
    parser.add_argument("--discrete", type=int, default=2000)
    parser.add_argument("--extremes", type=int, default=3000)
    parser.add_argument("--edits", type=int, default=500)
    parser.add_argument("--quadrics", type=int, default=2000)
    parser.add_argument("--respelled", type=int, default=2000)
    parser.add_argument("--multiplied-out", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    counts = {run_combined: arguments.combined, run_several: arguments.several, run_trial: arguments.count}
    counts |= {run_mandate: arguments.mandates, run_holdings: arguments.holdings}
    counts |= {run_discrete: arguments.discrete, run_composed: arguments.composed}
    counts |= {run_extreme: arguments.extremes, run_edits: arguments.edits}
    counts |= {run_quadrics: arguments.quadrics, run_respelled: arguments.respelled}
    counts |= {run_multiplied_out: arguments.multiplied_out}
    tally: Counter[tuple[str, str]] = Counter()
    unreferenced = 0
    with multiprocessing.get_context("spawn").Pool(initializer=make_contradictions_fatal) as pool:
        trials = chain.from_iterable(
            pool.imap_unordered(run, range(arguments.first, arguments.first + count), 4)
            for run, count in counts.items()
        )
        for seed, objective, setting, verdict in tqdm(trials, total=sum(counts.values()), disable=None):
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
