import tempfile
from pathlib import Path

import numpy as np

from experiments import load_protocol
from paradigm import read_flash_table, validate
from paradigm.solver.generate import random_sequences
from paradigm.solver.model import TrialModel
from paradigm.solver.order import group_order
from paradigm.solver.problem import Problem
from paradigm.solver.rules import with_rules
from tests.benchmarks.tools import command_cost, data_folder, seconds

LIMIT = 60


def main():
    design = load_protocol("llp")
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "s.csv"
        few, _ = command_cost("generate", "llp", "--trials", 6, "--out", out)
        tenfold, _ = command_cost("generate", "llp", "--trials", 60, "--out", out)
        ours, megabytes = command_cost("generate", "llp", "--trials", 63, "--seed", 1, "--out", out)
        tables = {"random": random_sequences(design, 63, 0), "ours": read_flash_table(out)}
    print(
        f"63 trials: {ours:.1f} s, {megabytes:.0f} MB; 60 trials take {tenfold / few:.1f} times as long as 6"
    )
    model, found = (
        with_rules(TrialModel(Problem(design, group_order(design, np.random.default_rng(0)), 16))),
        [],
    )
    plain = seconds(lambda: found.append(model.solve(1e9, seconds=LIMIT)))
    ended = "timed out" if found[0] is None else "solved"
    print(
        f"plain CP-SAT, one trial on one core: {plain:.0f} s ({ended}); {plain * 63 / 2 / ours:.0f} times ours"
    )
    if data := data_folder():
        tables["the study's"] = read_flash_table(data / "sequences/llp-study.csv")
    for name, table in tables.items():
        verdicts = [validate(trial, design) for trial in table.trials()]
        measures = (
            "double_flashes",
            "adjacent_pairs",
            "corner_pairs",
            "min_distance",
            "longest_wait",
            "blank_spread",
        )
        means = {
            measure: round(float(np.mean([getattr(v, measure) for v in verdicts])), 1) for measure in measures
        }
        print(
            name, means, f"autocorrelation {np.mean([np.abs(v.autocorrelation).max() for v in verdicts]):.2f}"
        )
