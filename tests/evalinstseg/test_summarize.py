import tomllib

import pytest

from fisbe_train import Evaluation, InputError, Rules, pooled_scores
from fisbe_train.evalinstseg import evaluate_volume, summarize_metric_dict
from fisbe_train.evalinstseg.summarize import average_flylight_score_over_instances, average_sets

from helpers import bars, blobs, instances

OURS = {
    "avg_f1_cov_score": "S",
    "avFscore": "avF1",
    "avg_gt_skel_coverage": "C",
    "avg_TP_05_cldice": "clDice_TP",
    "TP_05_rel": "tp",
    "avg_gt_cov_dim": "C_dim",
    "TP_05_rel_dim": "tp_dim",
    "avg_gt_cov_overlap": "C_ovlp",
    "TP_05_rel_overlap": "tp_ovlp",
    "FS": "FS",
    "FM": "FM",
}


@pytest.mark.parametrize("seed", range(3))
def test_pooling_stored_results_gives_the_scores_of_the_sets(seed, tmp_path):
    results, evaluations = {}, []
    for number, name in enumerate("abcd"):
        truth, partly = blobs(10 * seed + number, 2 + number), name in "cd"
        predicted = truth & blobs(99, len(truth), fill=0.7) | blobs(98, len(truth), fill=0.05)
        settings = {"assignment_strategy": "greedy", "partly": partly, "dim_insts": [2]}
        evaluate_volume(truth, predicted, 3, tmp_path / name, **settings).save()
        results[name] = tomllib.loads((tmp_path / f"{name}.toml").read_text())
        evaluations.append(
            Evaluation(instances(truth), instances(predicted), partly, [2], Rules(0))
        )
    found = {
        "completely": average_flylight_score_over_instances("ab", results),
        "partly": average_flylight_score_over_instances("cd", results),
    }
    found["combined"] = average_sets(*found["completely"], *found["partly"])
    for subset, wanted in pooled_scores(evaluations).items():
        s, tables = found[subset]
        assert 0 < s == pytest.approx(wanted["S"])
        for theirs, ours in OURS.items():
            assert tables["general"][theirs] == pytest.approx(wanted[ours]), theirs
        assert len(tables["gt_covs"]) == wanted["n_neurons"]
        row = wanted["thresholds"]["0.7"]
        assert [tables[key][6] for key in ("tp", "fp", "fn")] == [row["TP"], row["FP"], row["FN"]]
        assert tables["confusion_matrix"]["th_0_7"]["fscore"] == pytest.approx(row["F1"])


def test_results_without_the_optional_scores_are_pooled_too():
    result = evaluate_volume(bars((3, 0, 100)), bars((3, 0, 100)))
    result["general"] = {"Num GT": 1, "Num Pred": 1, "gt_skel_coverage": ["0.5"]}
    assert average_flylight_score_over_instances(["a"], {"a": result})[0] == 0.75
    with pytest.raises(InputError, match="no result for b"):
        average_flylight_score_over_instances(["b"], {"a": result})
    del result["general"]["gt_skel_coverage"]
    with pytest.raises(InputError, match="a has no gt_skel_coverage"):
        average_flylight_score_over_instances(["a"], {"a": result})


def test_the_table_has_each_sample_and_their_sums(tmp_path, capsys):
    results = [{"x": {"y": {"z": 1}}, "v": {"w": 1 / 3}}, {"x": {"y": {"z": "2"}}}, None]
    columns, path = ["x.y.z", "v.w", "no.such"], tmp_path / "a.csv"
    summarize_metric_dict(results, list("abc"), columns, str(path), {"v": {"w": 7}})
    assert path.read_text().splitlines() == [
        "sample;y z;v w;no such",
        f"a;1.0;{1 / 3};0.0",
        "b;2.0;0.0;0.0",
        "c;0.0;0.0;0.0",
        f"mean;1.0;{1 / 3 / 3};0.0",
        f"sum;3.0;{1 / 3};0.0",
        "avg_inst;0.0;7.0;0.0",
    ]
    assert capsys.readouterr().err.count("Warning") == 1
    summarize_metric_dict([], [], columns, path)
    assert path.read_text().splitlines()[1:] == ["mean;0.0;0.0;0.0", "sum;0.0;0.0;0.0"]
    with pytest.raises(InputError, match="3 results for 1 samples"):
        summarize_metric_dict(results, ["a"], columns, path)
