"""Detection of pixels with no data: by the file's nodata tag, by untagged fill values, and by untagged collars.

A collar is the constant fill around a rotated or clipped scene. It is detected at the corners, and covers only the
pixels that a straight run of its value joins to the border, so a black pond or a white roof stays data. The runs are
scanned as far as reads need them, and no mask is kept.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
import scipy  # its modules are slow to import, and load on first use
from rasterio.windows import Window

Nodata = Literal["auto", "tagged", "none"] | float
"""What counts as no data: the file's tag and any fill that is detected; the tag alone; no value; or this value."""

WindowReader = Callable[[Window], tuple[np.ndarray, np.ndarray]]
"""Returns the C×h×w stored values in a window, and the bool h×w mask of valid ones by the file's tags and masks."""

# No imagery holds these values, wherever in it they lie.
FILL_VALUES = (-9999, -32767, -32768, -99999, -999_999)
MIN_HUGE_FILL = 1e30

COLLAR_VALUES = (0, 255, 9999, 32767, 65535, -999)
FLOAT_COLLAR_VALUES = (*COLLAR_VALUES, 1, -1)
CORNER_SIZE = 256
STRIP_SIZE = 256
MIN_CORNER_RUN = 16
MIN_BORDER_RUN = 512
MAX_SCAN_PIXELS = 2**22
# In 8 bits: how far JPEG moves the fill beside an edge, and so the smallest step that counts as an edge.
JPEG_NOISE = 12


class NodataDetector:
    """Finds the pixels with no data among a scene's stored values.

    Args:
        nodata_values: Each band's nodata value, or None.
        detect_fill: Whether untagged values such as -9999 count too.

    Attributes:
        collars: The file's untagged collars.
        found: A description of each kind of untagged fill that was seen so far.
    """

    def __init__(self, nodata_values: Sequence[float | None], detect_fill: bool) -> None:
        self._nodata_values = nodata_values
        self._detect_fill = detect_fill
        self._has_seen_fill = False
        self._callback: Callable[[str], None] | None = None
        self.collars: list[Collar] = []
        self.found: list[str] = []

    def set_collars(self, collars: list["Collar"]) -> None:
        self.collars = collars
        self.found += [f"a collar of {collar.value:g}" for collar in collars]

    def on_untagged_fill(self, callback: Callable[[str], None]) -> None:
        """Call `callback` once with each kind of untagged fill: now if it was seen already, or else when it is."""
        self._callback = callback
        for fill in self.found:
            callback(fill)

    def may_find_nodata(self, dtypes: Sequence[str]) -> bool:
        """Return whether any pixel of bands of these types can lack data."""
        kinds = {np.dtype(dtype).kind for dtype in dtypes}
        has_tag = any(value is not None for value in self._nodata_values)
        return has_tag or bool(self.collars) or "f" in kinds or (self._detect_fill and "i" in kinds)

    def valid_mask(self, bands: Sequence[np.ndarray]) -> np.ndarray:
        """Return the bool h×w mask of valid pixels, given each band's h×w values in its own type. Ignores collars."""
        valid = np.ones(bands[0].shape, bool)
        ambiguous = []
        for band, value in zip(bands, self._nodata_values, strict=True):
            if band.dtype.kind == "f":
                valid &= np.isfinite(band)
            if value is None:
                continue
            # One band of a real pixel may be black or saturated, but none is ever -9999.
            if band.dtype == np.uint8 or value == 0:
                ambiguous.append(band == value)
            else:
                valid &= band != value
        if ambiguous:
            valid &= ~np.all(ambiguous, axis=0)
        if self._detect_fill:
            for band in bands:
                self._mask_fill_values(band, valid)
        return valid

    def _mask_fill_values(self, band: np.ndarray, valid: np.ndarray) -> None:
        """Clear `valid` in place where the band holds a fill value."""
        if band.dtype.kind == "u" or band.dtype == np.int8:
            return
        candidates = valid & ((band <= -999) | (band >= MIN_HUGE_FILL))
        if not candidates.any():
            return
        is_fill = np.isin(band, FILL_VALUES) | (np.abs(band) >= MIN_HUGE_FILL)
        if band.dtype.kind == "f":
            is_fill |= band == -999  # as an integer, it may be a reflectance just below 0
        is_fill &= candidates
        valid &= ~is_fill
        if not self._has_seen_fill and is_fill.any():
            self._has_seen_fill = True
            self.found.append(f"the fill value {band[is_fill][0]:g}")
            if self._callback:
                self._callback(self.found[-1])


def find_collars(
    read: WindowReader, shape: tuple[int, int], block_width: int, is_lossy: bool, is_georeferenced: bool
) -> list["Collar"]:
    """Detect collars at a raster's corners. A blank picture has none, but a blank georeferenced tile is all collar."""
    height, width = shape
    rows, columns = min(height, CORNER_SIZE), min(width, CORNER_SIZE)
    tolerance = JPEG_NOISE if is_lossy else 0
    corners = []
    for top, row_step in ((0, 1), (height - rows, -1)):
        for left, column_step in ((0, 1), (width - columns, -1)):
            values, valid = read(Window(left, top, columns, rows))
            if not valid[::row_step, ::column_step][0, 0]:
                continue
            corner = _find_corner_fill(values[:, ::row_step, ::column_step], tolerance)
            if corner:
                corners.append(corner)

    collars = []
    for value in sorted({corner.value for corner in corners}):
        filled = [corner for corner in corners if corner.value == value]
        if sum(corner.is_blank for corner in filled) == 4 and not is_georeferenced:
            middle, _ = read(Window((width - columns) // 2, (height - rows) // 2, columns, rows))
            if _matches_fill(middle, value, tolerance).all():
                continue
        # Roofs saturate far more often than water is truly black, so a bright collar needs more evidence.
        if value <= 0 or len(filled) > 1 or filled[0].is_large:
            collars.append(Collar(read, shape, block_width, value, tolerance))
    return collars


class CornerFill(NamedTuple):
    """The fill at one corner: whether it spans half of the corner's window both ways, and whether it covers all."""

    value: float
    is_large: bool
    is_blank: bool


def _find_corner_fill(values: np.ndarray, tolerance: int) -> CornerFill | None:
    """Look for a collar in C×h×w values that are flipped to have the raster's corner at the top left."""
    value = values[0, 0, 0].item()
    is_float = values.dtype.kind == "f"
    usual_values = FLOAT_COLLAR_VALUES if is_float else COLLAR_VALUES
    if value not in usual_values or (values[:, 0, 0] != value).any():
        return None
    is_fill = _matches_fill(values, value, tolerance)
    across = _leading_runs(is_fill[:1])[0]
    down = _leading_runs(is_fill.T[:1])[0]
    if max(across, down) < MIN_CORNER_RUN:
        return None
    differences = np.abs(values - np.float64(value)).max(axis=0)
    in_runs = np.logical_and.accumulate(is_fill[:down], axis=1)
    if np.mean(differences[:down][in_runs] == 0) < 0.5:
        return None

    # A collar ends in a step, whereas clipped water or snow fades into similar values.
    steps = _steps_after_runs(is_fill[:down], differences) + _steps_after_runs(is_fill.T[:across], differences.T)
    min_step: float = JPEG_NOISE
    if is_float and any(step > 0 for step in steps):
        min_step = np.percentile(differences[differences > 0], 75) / 20
    if steps and np.percentile(steps, 75) <= min_step:
        return None
    return CornerFill(value, is_large=min(across, down) >= min(is_fill.shape) / 2, is_blank=bool(is_fill.all()))


def _steps_after_runs(is_fill: np.ndarray, differences: np.ndarray) -> list[float]:
    """Return the difference from the fill value just past the leading run of each row that has room for that."""
    columns = _leading_runs(is_fill) + 2
    rows = np.flatnonzero(columns < is_fill.shape[1])
    return differences[rows, columns[rows]].tolist()


def _matches_fill(values: np.ndarray, value: float, tolerance: int) -> np.ndarray:
    """Return the bool h×w mask of where all bands of C×h×w values have the fill value, within a tolerance."""
    if not tolerance:
        matches = values == value
    elif value <= 0:
        matches = values <= value + tolerance
    else:
        matches = values >= value - tolerance
    return matches.all(axis=0)


def _leading_runs(mask: np.ndarray) -> np.ndarray:
    """Return how many true values each row begins with."""
    return np.where(mask.all(axis=1), mask.shape[1], mask.argmin(axis=1))


class Collar:
    """A raster's collar of one `value`. Strips of columns are scanned at least `block_width` wide, to decode less."""

    def __init__(
        self, read: WindowReader, shape: tuple[int, int], block_width: int, value: float, tolerance: int
    ) -> None:
        self.value = value
        self._tolerance = tolerance

        def read_fill(window: Window) -> np.ndarray:
            return _matches_fill(read(window)[0], value, tolerance)

        self._sides = []
        for is_vertical, is_reversed in product((False, True), repeat=2):
            strip_size = max(block_width, STRIP_SIZE) if is_vertical else STRIP_SIZE
            self._sides.append(CollarSide(read_fill, shape, is_vertical, is_reversed, strip_size))

    def mask(self, window: Window, values: np.ndarray) -> np.ndarray:
        """Return the collar's bool h×w mask, given the C×h×w `values` of a window, which may be downsampled."""
        is_fill = _matches_fill(values, self.value, self._tolerance)
        height, width = is_fill.shape
        rows = window.row_off + ((np.arange(height) + 0.5) * window.height / height).astype(int)
        columns = window.col_off + ((np.arange(width) + 0.5) * window.width / width).astype(int)
        unreached = is_fill.copy()
        for side in self._sides:
            if not unreached.any():
                break
            unreached &= ~side.reaches(rows, columns)
        return is_fill & ~unreached


class CollarSide:
    """The runs of fill that go inwards from one side of a raster, scanned lazily in strips.

    A line is a row, or a column if `is_vertical`. Depth is the distance along it from this side, which is the right
    or the bottom if `is_reversed`.
    """

    def __init__(
        self,
        read_fill: Callable[[Window], np.ndarray],
        shape: tuple[int, int],
        is_vertical: bool,
        is_reversed: bool,
        strip_size: int,
    ) -> None:
        self._read_fill = read_fill
        self._is_vertical = is_vertical
        self._is_reversed = is_reversed
        self._strip_size = strip_size
        self._line_count, self._line_length = shape[::-1] if is_vertical else shape
        self._run_lengths = np.zeros(self._line_count, int)
        self._is_open: np.ndarray | None = None  # for each line, whether its run may go deeper than was scanned
        self._scanned_depths: dict[int, int] = {}  # by strip

    def reaches(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the bool h×w mask of the pixels in these h rows and w columns that a run reaches."""
        lines, positions = (columns, rows) if self._is_vertical else (rows, columns)
        depths = self._line_length - 1 - positions if self._is_reversed else positions
        for strip in np.unique(lines // self._strip_size).tolist():
            self._scan(strip, depths.max())
        reached = depths < self._run_lengths[lines, None]
        return reached.T if self._is_vertical else reached

    def _scan(self, strip: int, depth: int) -> None:
        """Extend the runs of one strip of lines past this depth, or until all have ended."""
        if self._is_open is None:
            self._is_open = self._find_run_starts()
        lines = slice(strip * self._strip_size, min((strip + 1) * self._strip_size, self._line_count))
        is_open = self._is_open[lines]  # a view, which is updated in place
        max_step = max(MAX_SCAN_PIXELS // len(is_open), 1)
        start = self._scanned_depths.get(strip, 0)
        while start <= depth and is_open.any():
            step = min(max(start, STRIP_SIZE), max_step)
            stop = min(start + step, self._line_length)
            runs = _leading_runs(self._read(lines, start, stop))
            self._run_lengths[lines] += runs * is_open
            is_open &= runs == stop - start
            self._scanned_depths[strip] = stop
            start = stop

    def _find_run_starts(self) -> np.ndarray:
        """Return where the border itself is collar: next to a corner, or for longer than a roof would be."""
        border = self._read(slice(0, self._line_count), 0, 1)[:, 0]
        segments, _ = scipy.ndimage.label(border)
        is_collar = np.bincount(segments) >= min(self._line_count / 2, MIN_BORDER_RUN)
        is_collar[segments[[0, -1]]] = True
        is_collar[0] = False
        return is_collar[segments]

    def _read(self, lines: slice, start: int, stop: int) -> np.ndarray:
        """Return the bool lines×depth mask of fill between two depths."""
        if self._is_reversed:
            start, stop = self._line_length - stop, self._line_length - start
        if self._is_vertical:
            is_fill = self._read_fill(Window.from_slices((start, stop), lines)).T
        else:
            is_fill = self._read_fill(Window.from_slices(lines, (start, stop)))
        return is_fill[:, ::-1] if self._is_reversed else is_fill
