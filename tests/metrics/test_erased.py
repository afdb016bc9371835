"""Lee's thinning can erase an instance. It scores 0, and the user is told."""

import numpy as np
import pytest

from fisbe_train import Evaluation, Rules, evaluate, evaluate_file, evaluate_volume
from fisbe_train.metrics.scoring import describe_erased

from helpers import instances, metrics_in, numbered, save, save_truth

MASKS = np.zeros((2, 8, 16, 20), bool)
MASKS[0, 2:5, 2:5, 2:18] = MASKS[1, 2:6, 8:12, 2:18] = True  # three voxels wide, and four


def test_the_files_and_the_terminal_name_it(tmp_path, capsys):
    truth = save_truth(tmp_path / "fly.zarr", MASKS)
    predicted = save(tmp_path / "found/fly.zarr", numbered(MASKS) * 7)
    results = evaluate(predicted, truth, out=tmp_path / "out", min_size=0)
    assert results.scores()["C"] == 0.5
    message = "Thinning leaves nothing of neuron 2, nor of prediction 14"
    assert capsys.readouterr().err.count(f"fly: {message}") == 1
    assert message in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    erased = metrics_in(tmp_path / "out")["erased_by_thinning"]
    assert erased == {"fly": {"neurons": [2], "predictions": [14]}}

    evaluate_file(predicted, truth, 3, tmp_path / "out", visualize=True, visualize_type="neuron")
    assert capsys.readouterr().err.count(message) == 1
    evaluate_volume(MASKS[:1], MASKS, 3)
    assert "nothing of prediction 2," in capsys.readouterr().err


@pytest.mark.parametrize(("criterion", "count"), [("cldice", 1), ("iou", 0)])
def test_an_evaluation_warns_once(criterion, count, capsys):
    evaluation = Evaluation(instances(MASKS), instances(MASKS[:1]), rules=Rules(0, criterion))
    assert evaluation.scores() == evaluation.scores()
    assert capsys.readouterr().err.count("nothing of neuron 2, as") == count


def test_a_long_list_is_cut_short():
    message = describe_erased({"neurons": [], "predictions": list(range(1, 500))})
    assert "nothing of predictions 1, 2, 3, 4, 5, 6, 7, 8, 9, 10 and 489 more," in message
