import json

import pytest
from matplotlib.image import imread

from dal_dispatch import load_case
from dal_dispatch.cli.main import main
from dal_dispatch.studies.paper import study_settings


def test_the_settings_are_the_papers():
    chosen = study_settings(load_case("pge69"), {})
    for name in ("dal", "acdal"):
        settings = chosen[name]
        assert (settings.algorithm, settings.stop, settings.tolerance) == (name, "paper", 1)
        assert (settings.link_up, settings.activity, settings.eta) == (0.9, 1, 0.2)
        assert (settings.steps, settings.horizon, settings.penalty) == (96, 4, 4e-5)
        assert settings.warm_start
    assert (chosen["admm"].stop, chosen["admm"].link_up) == ("optimal", 0.9)
    assert chosen["admm"].penalty != 4e-5


def test_figures_and_numbers_come_from_the_runs(tmp_path):
    assert main(["paper", "--steps", "2", "--max-rounds", "60", "--out", str(tmp_path)]) == 0
    figures = sorted(tmp_path.glob("*.png"))
    assert [path.name[:7] for path in figures] == [f"figure{number}" for number in range(2, 7)]
    assert all(imread(path).std() > 0.03 for path in figures)

    text = (tmp_path / "numbers.md").read_text(encoding="utf-8")
    cells = ([cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines())
    rows = {row[0]: row[1:] for row in cells if row}
    summaries = [json.loads(path.read_text()) for path in tmp_path.glob("runs/*/summary.json")]
    ours = {summary["algorithm"]: summary["mean_iterations"] for summary in summaries}
    assert rows["Mean rounds a step, the paper"] == ["1294.9", "730.6", ""]
    assert rows["Fewer rounds than `dal`, the paper"] == ["", "43.6%", ""]
    assert rows["Mean rounds a step, here"] == [f"{ours[k]:.1f}" for k in ("dal", "acdal", "admm")]
    assert rows["Steps that did not converge"] == ["2", "2", "0"]
    assert "costs that it does not publish" in text


@pytest.mark.parametrize(("steps", "message"), [("0", "without end"), ("many", "steps is 'many'")])
def test_bad_steps(tmp_path, capsys, steps, message):
    assert main(["paper", "--steps", steps, "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err
