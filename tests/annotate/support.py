from zoo.annotate.labels import Region
from zoo.annotate.suggestions import Proposal, Suggester
from zoo.data.config import read_description
from zoo.data.discovery import discover
from zoo.data.reader import SampleReader
from zoo.data.samples import find_samples


def discover_labels(root):
    """A dataset's config, and each image's labels by id. Unlike a DataModule, this spends no time choosing a split."""
    config, _, _ = discover(root, read_description(root, None), False)
    labels = {}
    for sample in find_samples(root, config):
        with SampleReader(sample, config) as pair:
            labels[sample.id] = pair.read()[1]
    return config, labels


def propose(monkeypatch, found):
    """Make Suggest answer with these (polygon, value, confidence). Return a list of each round's `dismissed`."""
    rounds = []

    def answer(self, image, window, layer, dismissed=()):
        rounds.append(list(dismissed))
        return [Proposal(Region(polygon, value, "model"), confidence) for polygon, value, confidence in found]

    monkeypatch.setattr(Suggester, "propose", answer)
    return rounds
