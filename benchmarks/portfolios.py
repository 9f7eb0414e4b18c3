"""The spec that `init` writes for stock prices, against `pooled`: `portfolios.py FOLDER [earlier]`.

It decides the last quarter of sp500_prices.csv from one fit. `earlier` leaves that quarter out, and does the
same on parts of the rest.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import polars as pl
from measure import heading, row

import drocli

TAILS = (0.5, 0.05)
EARLIER_SHARES = (0.45, 0.6, 0.75)


def report(title, prices):
    with tempfile.TemporaryDirectory() as folder:
        table, spec = Path(folder, "prices.csv"), Path(folder, "spec.yaml")
        prices.write_csv(table)
        subprocess.run(
            [sys.executable, "-m", "drocli", "init", table, "-o", spec], check=True, capture_output=True
        )
        for tail in TAILS:
            scores = drocli.backtest(
                table, spec, methods=["drotrimm"], refit="never", overrides={"problem.tail": tail}
            ).methods
            own = scores["drotrimm"]
            costs = (f"{100 * each:.3f}" for each in (own.cost, scores["pooled"].cost))
            saving = "{:.1%} ({:.1%} to {:.1%})".format(own.saving, *own.saving_interval)
            row(
                f"{title}, to {prices['Date'][-1]}",
                f"{tail:g}",
                *costs,
                saving,
                f"{own.certificate / own.cost:.2f}",
            )


if __name__ == "__main__":
    if not sys.argv[1:]:
        raise SystemExit(__doc__)
    whole = pl.read_csv(Path(sys.argv[1], "sp500_prices.csv"))
    heading("Table", "Tail", "Mean-CVaR", "`pooled`", "Saving (90% interval)", "Certificate over cost")
    if "earlier" in sys.argv[2:]:
        stocks = whole.drop("Date", "SP500").columns
        for share in EARLIER_SHARES:
            part = whole.head(int(share * len(whole)))
            report("20 stocks", part)
            report("5 stocks, no index", part.select("Date", *stocks[::4]))
    else:
        report("20 stocks", whole)
