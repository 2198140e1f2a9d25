import numpy as np
import pytest
import torch
from sklearn.metrics import jaccard_score

from zoo.metrics.confusion import SetConfusionMatrix

# Four classes by themselves, then {0, 1}, {2, 3} and "not 0".
MEMBERS = torch.tensor([*np.eye(4).tolist(), [1, 1, 0, 0], [0, 0, 1, 1], [0, 1, 1, 1]]).bool()


def test_each_dataset_is_scored_as_if_the_model_had_its_classes():
    predicted, truth = torch.randint(4, (2, 500))
    confusion = SetConfusionMatrix()
    confusion.update(predicted, truth, MEMBERS, "whole")
    confusion.update(predicted, 4 + truth // 2, MEMBERS, "pairs")
    confusion.update(predicted, torch.where(truth == 0, 0, 6), MEMBERS, "one")
    confusion.update(predicted, torch.full_like(truth, 255), MEMBERS, "blank")
    expected = {
        "miou/whole": 100 * jaccard_score(truth, predicted, average="macro"),
        "miou/pairs": 100 * jaccard_score(truth // 2, predicted // 2, average="macro"),
        "miou/one": 100 * jaccard_score(truth == 0, predicted == 0),
    }
    assert confusion.headline() == pytest.approx(expected | {"miou": np.mean(list(expected.values()))}, abs=0.01)
