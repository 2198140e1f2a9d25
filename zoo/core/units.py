"""Areas and lengths in words."""

_SQUARE_METRES_PER_HECTARE = 10_000


def area_unit(largest: float, in_metres: bool = True) -> tuple[str, float]:
    """The unit that suits areas up to `largest` square metres or pixels, and how many of those it holds."""
    if not in_metres:
        return "px", 1
    return ("m²", 1) if largest < 10 * _SQUARE_METRES_PER_HECTARE else ("ha", _SQUARE_METRES_PER_HECTARE)


def area_text(area: float, in_metres: bool = True) -> str:
    unit, size = area_unit(area, in_metres)
    return f"{area / size:,.{int(in_metres)}f} {unit}"


def length_text(length: float, in_metres: bool = True) -> str:
    if not in_metres:
        return f"{length:,.0f} px"
    return f"{length:,.0f} m" if length < 10_000 else f"{length / 1000:,.1f} km"
