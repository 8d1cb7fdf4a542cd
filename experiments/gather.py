"""Gathers a sweep into results.csv, summary.csv and summary.png."""

from __future__ import annotations

import argparse
import json
from contextlib import suppress
from pathlib import Path

import pandas as pd
from matplotlib import style
from matplotlib.figure import Figure


def gather(folder: Path) -> pd.DataFrame:
    """`folder` holds the runs of one form, such as runs/coverage/full. Returns the summary."""
    records = [json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))]
    for path in sorted(folder.glob("*.failed")):
        print(f"A run failed: {path}")
    if not records:
        raise SystemExit(f"{folder} holds no finished run.")
    table = pd.DataFrame(
        row | r["varied"] | {"seed": r["seed"]} for r in records for row in r["rows"]
    )
    varied = list(dict.fromkeys(key for record in records for key in record["varied"]))
    for name in varied:
        with suppress(ValueError):
            table[name] = pd.to_numeric(table[name])
    table.to_csv(folder / "results.csv", index=False)
    wanted = records[0]["summary"]
    keys = [key for key in wanted["by"] if key in table]
    if records[0]["study"]["_target_"].endswith(".selection"):  # different fits are never averaged
        keys += [key for key in varied if key not in (*keys, "repeat", "k")]
    summary = table.groupby(keys, dropna=False)[wanted["values"]].mean()
    summary.to_csv(folder / "summary.csv")
    _plot(summary, folder / "summary.png")
    print(f"{len(records)} runs, {sum(r['seconds'] for r in records):.0f} s in all")
    return summary


def _plot(summary: pd.DataFrame, path: Path) -> None:
    """The first key is the x axis, and each combination of the others a line."""
    names = list(summary.columns[:3])
    with style.context("tableau-colorblind10"):
        figure = Figure(figsize=(4 * len(names) + 2.5, 3.8), layout="constrained")
        for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
            lines = (
                summary[name].unstack(list(range(1, summary.index.nlevels)))
                if summary.index.nlevels > 1
                else summary[[name]]
            )
            joined = "-" if lines.index.dtype.kind in "fi" else ""
            for i, (label, line) in enumerate(lines.items()):
                text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
                axes.plot(
                    line.index,
                    line.to_numpy(float),
                    "os^Dv"[i % 5] + joined,
                    markersize=4,
                    label=text,
                )
            axes.set(xlabel=str(summary.index.names[0]), ylabel=name)
            axes.tick_params(axis="x", labelrotation=0 if joined else 45)
        if summary.index.nlevels > 1:
            figure.legend(
                *axes.get_legend_handles_labels(),
                loc="outside right upper",
                frameon=False,
                fontsize=8,
            )
        figure.savefig(path, dpi=120)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    print(gather(parser.parse_args().folder).to_string(float_format="{:.6g}".format))
