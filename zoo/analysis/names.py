"""Finding a class by the name that a user gives it."""

from collections.abc import Sequence

from zoo.core.errors import ZooError, suggest
from zoo.core.text import normal_name


def index_of(name: str, classes: Sequence[str]) -> int | None:
    """The index of the class with this name, or else with one that differs only in case or Unicode form."""
    if name in classes:
        return classes.index(name)
    spellings = [normal_name(other).casefold() for other in classes]
    spelling = normal_name(name).casefold()
    return spellings.index(spelling) if spelling in spellings else None


def find_class(name: str, classes: Sequence[str], owner: object) -> int:
    """As `index_of`, but an unknown name is refused, with the nearest of those that `owner` has."""
    if (index := index_of(str(name), classes)) is None:
        raise ZooError(f"{owner} has no class {name!r}. {suggest(name, classes)}")
    return index
