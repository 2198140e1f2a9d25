import pytest

from zoo.utils.errors import ZooError
from zoo.utils.names import find_class, lookup_class, name_key, normalize_name


@pytest.mark.parametrize("spelling", ["FORÊT DENSE", "Fore\u0302t\u00a0dense ", "forêt\u200b  dense"])
def test_spellings_of_one_name_have_one_key(spelling):
    assert name_key(spelling) == "forêt dense"


def test_names_that_look_alike_are_normalized_to_one_and_keep_their_case():
    spellings = ["Forêt dense", "Fore\u0302t\u00a0dense ", "Forêt\u200b  dense\0"]
    assert {normalize_name(name) for name in spellings} == {"Forêt dense"}


def test_an_accent_makes_another_name():
    assert lookup_class("pâte", ["pate", "pâté"]) is None


def test_an_exact_spelling_comes_first():
    assert [lookup_class(name, ["tree", "roof", "ROOF"]) for name in ("ROOF", "roof", "Tree")] == [2, 1, 0]


def test_an_unknown_class_is_refused_with_the_nearest():
    with pytest.raises(ZooError, match=r"map\.tif has no class 'rooff'\. Did you mean 'roof'"):
        find_class("rooff", ["tree", "roof"], "map.tif")
