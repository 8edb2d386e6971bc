"""Prints the accuracy table of docs/figures.md, from real recordings."""

import sys
import tempfile
from pathlib import Path

import pandas as pd

from experiments import run_study
from tests.benchmarks.tools import data_folder
from tests.support import ROOT

LENGTHS = ("36", "60", "120")
# A row's title, its decoder, what follows the length in its settings' names, and its setting on llp/.
OURS = [
    ("`llp`", "llp", None, "llp"),
    ("`llp`, Ledoit-Wolf", "llp", None, "llp, Ledoit-Wolf"),
    ("`mix`", "mix", None, "llp"),
    ("`em`", "em", "", "llp"),
    ("`em` with prior", "em", ", prior", None),
    ("`bayes`", "bayes", "", "llp"),
    ("`bayes` with prior", "bayes", ", prior", None),
    ("`bayes` with prior and English", "bayes", ", prior, English", None),
    ("`lda`, calibrated", "lda", ", calibrated", None),
]
PUBLISHED = [
    ("*Huebner 2017, LLP*", "84.5", "", "", ""),
    ("*Kindermans 2014, EM*", "", "24.6 / 60.5", "58.6 / 83.8", "78.4 / 94.9"),
    ("*Kindermans 2014, EM with prior*", "", "62.5 / 67.5", "78.4 / 85.5", "91.9 / 96.2"),
    ("*Kindermans 2014, calibrated*", "", "74.5", "85.6", "93.4"),
]


def print_table(folder):
    summary = pd.read_csv(folder / "summary.csv").set_index(["setting", "decoder"])

    def shares(setting, decoder):
        if setting is None:
            return ""
        online, posthoc = 100 * summary.loc[(setting, decoder), ["online", "posthoc"]]
        return f"{online:.1f}" if decoder == "lda" else f"{online:.1f} / {posthoc:.1f}"

    rows = [("", "`llp/`", "`rowcol/`, 36 flashes", "60", "120"), ["---"] * 5]
    for title, decoder, suffix, on_llp in OURS:
        settings = [on_llp, *(None if suffix is None else length + suffix for length in LENGTHS)]
        rows.append([title, *(shares(setting, decoder) for setting in settings)])
    print("\n".join(f"| {' | '.join(row)} |" for row in rows + PUBLISHED))
    flashes = summary.loc[("stop, prior", "bayes"), "flashes"]
    print(f"\nbayes with prior, --stop 0.99: {shares('stop, prior', 'bayes')} in {flashes:.1f} flashes")
    sure = pd.read_csv(folder / "trials.csv").query("confidence >= 0.99").groupby("decoder")["online"]
    for decoder, right in sure:
        print(f"{decoder} at confidence 0.99 or more: {right.sum()} of {len(right)} right")


def main():
    if data_folder() is None:
        sys.exit("Set FLASHPLAN_DATA to the folder of the real recordings.")
    with tempfile.TemporaryDirectory() as folder:
        assert not run_study(ROOT / "docs/studies/accuracy.toml", folder).failures
        print_table(Path(folder))
