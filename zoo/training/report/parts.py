"""What a task adds to a report."""

import base64
import io
from typing import NamedTuple

from matplotlib.figure import Figure

from zoo.inference.pictures import save_figure


class Findings(NamedTuple):
    """The scores in a phrase, and sections by their headings. All is HTML."""

    headline: str
    sections: dict[str, str]


def image(figure: Figure, text: str) -> str:
    picture = io.BytesIO()
    save_figure(figure, picture)
    return f'<img alt="{text}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
