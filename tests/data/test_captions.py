import json

import pytest

import zoo
from tests.support import REAL_DATA, needs_real_data, patches, write_dataset, write_picture

TEXTS = {"train/0.png": ["Un café.", "Two"], "train/1.png": ["Three"]}
FORMS = [
    TEXTS | {"train/1.png": "Three"},
    {"images": [{"filename": name, "sentences": [{"raw": own} for own in texts]} for name, texts in TEXTS.items()]},
    {
        "images": [{"id": name[6], "file_name": name} for name in TEXTS],
        "annotations": [{"image_id": name[6], "caption": own} for name, texts in TEXTS.items() for own in texts],
    },
]


def module(root, content, encoding="utf-8", **settings):
    text = content if isinstance(content, str) else json.dumps(content, ensure_ascii=False)
    (write_dataset(root, (("train", 3), ("val", 1))) / "captions.json").write_text(text, encoding)
    return zoo.DataModule(root, captions=True, **settings)


def found(data):
    return {sample.id: list(sample.captions) for sample in data.samples["train"] if sample.captions}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("content", FORMS)
def test_each_form_gives_the_same_captions(content, encoding, tmp_path):
    assert found(module(tmp_path, content, encoding)) == {"train/0": ["Un café.", "Two"], "train/1": ["Three"]}


def test_empty_captions_and_those_of_missing_images_are_skipped_aloud(tmp_path):
    with pytest.warns(zoo.ZooWarning) as warnings:
        assert found(module(tmp_path, {"1": ["", " . ", None, "A road"], "gone.png": ["x"]})) == {"train/1": ["A road"]}
    assert "not there: gone.png" in str(warnings[0].message)
    assert "3 empty" in str(warnings[1].message)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "is damaged at line 1"),
        ("[1]", "holds no captions"),
        ('{"1": [5]}', "holds no captions"),
        ('{"1": "a", "1": "b"}', "'1' twice"),
        ('{"gone": "a"}', "no caption for any image"),
        ('{"0.png": "a"}', "could be train/0, val/0"),
    ],
)
def test_a_bad_file_is_refused_by_name(content, message, tmp_path):
    with pytest.raises(zoo.ZooError, match=f"captions.json: .*{message}"):
        module(tmp_path, content).setup("fit")


@pytest.mark.filterwarnings("ignore:.*for want of")
def test_an_image_with_captions_and_no_mask_trains_too(tmp_path):
    write_picture(tmp_path / "train" / "images" / "bare.png", patches()[0])
    (batch,) = module(tmp_path, {"bare": "Bare"}, crop_size=64, batch_size=40, epoch_size=40).train_dataloader()
    kinds = {
        (tuple(texts), bool((mask == 255).all())) for texts, mask in zip(batch["captions"], batch["mask"], strict=True)
    }
    assert kinds == {(("Bare",), True), ((), False)}


def test_crops_too_small_for_any_caption_are_refused(tmp_path):
    with pytest.raises(zoo.ZooError, match="crop_size 64"):
        module(tmp_path, TEXTS, crop_size=32).train_dataloader()


@needs_real_data
@pytest.mark.filterwarnings("ignore:.*not there")
def test_the_publishers_numbers_find_their_tiles_and_their_splits():
    listed = {own["name"]: own for own in json.loads((REAL_DATA / "ucm" / "dataset.json").read_text())["images"]}
    data = zoo.DataModule(REAL_DATA / "ucm", "dlrsd", captions=True)
    for split, samples in data.samples.items():
        for sample in samples:
            expected = () if sample.id in data.description.captions.skip else listed[sample.id]["sentences"]
            assert (split, sample.captions) == (
                listed[sample.id]["split"],
                tuple(own["raw"].strip() for own in expected),
            )
