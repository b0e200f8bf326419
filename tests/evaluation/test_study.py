import csv
from pathlib import Path

import pytest
from matplotlib.image import imread

from sfd_keras.pipeline.methods import METHODS
from support import assert_refused, strict_json


def test_every_method_is_ranked_beside_the_bound(cli):
    done = cli("evaluate", "--sources", 2, "--snr", 20, "--scenes", 200, "--json")
    rows = {row["method"]: row for row in strict_json(done.out)["rows"]}
    assert set(rows) == {*METHODS, "bound"}
    assert rows["bound"]["sdr_db"] is None
    assert rows["hybrid"]["best_fit"] >= 0.99
    assert min(rows["hybrid"]["sdr_db"], rows["network"]["sdr_db"]) > 29
    assert rows["network"]["rmse_m"] != rows["hybrid"]["rmse_m"]
    assert rows["network"]["sdr_db"] > rows["paper-layers"]["sdr_db"] > rows["sparse"]["sdr_db"]
    assert rows["network"]["sdr_db"] > max(rows["sparse"]["sdr_db"], rows["rgf"]["sdr_db"]) + 10
    assert rows["hybrid"]["median_rmse_m"] == pytest.approx(
        rows["bound"]["median_rmse_m"], rel=0.15
    )


def test_figures_come_with_their_numbers_and_are_not_replaced_unasked(cli):
    options = ["evaluate", "--freq", "400:500:100", "--scenes", 4, "--json", "--plot", "out"]
    printed = strict_json(cli(*options).out)["rows"]
    with Path("out/results.csv").open() as file:
        assert [float(row["rmse_m"]) for row in csv.DictReader(file)] == [
            row["rmse_m"] for row in printed
        ]
    for stem in [
        "loss",
        *(f"{kind}_{n}src" for kind in ("rmse", "sdr", "example") for n in (1, 2)),
    ]:
        assert imread(f"out/{stem}.png").std() > 0.05
        assert Path(f"out/{stem}.pdf").exists()
    assert Path("out/loss.csv").exists()
    assert Path("out/examples.csv").exists()
    assert_refused(cli(*options), "--force")


def test_a_method_that_cannot_run_is_named(cli):
    done = cli("evaluate", "--freq", 910, "--sources", 1, "--scenes", 3)
    assert "gridless" in done.out
    assert "Left out network" in done.out
    assert_refused(cli("evaluate", "--freq", 910, "--method", "network"), "sfd train --freq 910")
