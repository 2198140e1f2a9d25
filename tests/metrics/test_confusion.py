import pytest
import torch
from torchmetrics.functional import classification as peer

from zoo.metrics.confusion import ConfusionMatrix, score


def test_scores_match_torchmetrics_however_the_pixels_are_batched():
    predicted, truth = torch.randint(4, (2, 1000))
    truth[::7] = 255
    confusion = ConfusionMatrix(4)
    for part in torch.arange(1000).split(333):
        confusion.update(predicted[part], truth[part])
    scores = score(confusion.compute(), "abcd")
    same = {"preds": predicted, "target": truth, "num_classes": 4, "ignore_index": 255}
    assert scores.miou == pytest.approx(100 * peer.multiclass_jaccard_index(**same))
    assert scores.mean_f1 == pytest.approx(100 * peer.multiclass_f1_score(**same))
    assert scores.overall_accuracy == pytest.approx(100 * peer.multiclass_accuracy(**same, average="micro"))
    assert scores.classes["b"].precision == pytest.approx(100 * peer.multiclass_precision(**same, average=None)[1])


def test_absent_and_unscored_classes_stay_out_of_the_mean():
    counts = torch.tensor([[3, 1, 0], [0, 0, 0], [0, 0, 0]])
    scores = score(counts, ["seen", "only predicted", "absent"])
    assert [each.iou for each in scores.classes.values()] == [75, 0, None]
    assert scores.miou == 37.5
    assert score(counts, list(scores.classes), unscored=["only predicted"]).miou == 75
