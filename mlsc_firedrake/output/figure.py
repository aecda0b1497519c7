"""A matplotlib axis as an image inside an HTML file."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Callable

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from mlsc_firedrake.result.markup import element

CHART_INCHES = (4.4, 3.3)
PICTURE_INCHES = (5.6, 4.4)
DOTS_PER_INCH = 150


def chart(draw: Callable[[Axes], Axes], *, left_margin: float = 0.19) -> str:
    """Return the HTML of a small plot with a title. Its margins are fixed, since a fitted layout draws twice."""
    figure = Figure(CHART_INCHES, DOTS_PER_INCH)
    figure.subplots_adjust(left=left_margin, right=0.96, bottom=0.16, top=0.9)
    ax = draw(figure.subplots())
    image = _image_tag(_rendered(figure), ax.get_title())
    return f"<figure>{image}</figure>"


def picture(draw: Callable[[Axes], Axes], caption: str) -> str:
    """Return the HTML of a picture of a solution, without the blank rows above and below it."""
    figure = Figure(PICTURE_INCHES, DOTS_PER_INCH)
    figure.subplots_adjust(left=0.12, right=0.82, bottom=0.12, top=0.95)
    draw(figure.subplots())
    image = _rendered(figure)
    drawn_box = image.getbbox()
    if drawn_box:
        _, top, _, bottom = drawn_box
        image = image.crop((0, top, image.width, bottom))
    return f"<figure>{_image_tag(image, caption)}{element('figcaption', caption)}</figure>"


def _rendered(figure: Figure) -> Image.Image:
    """Draw the figure on a transparent ground."""
    figure.set_facecolor("none")
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    return Image.frombuffer("RGBA", size, pixels)


def _image_tag(image: Image.Image, description: str) -> str:
    """Put the image on white, and embed it in the tag as a PNG file."""
    opaque = Image.new("RGB", image.size, "white")
    opaque.paste(image, mask=image)
    file = io.BytesIO()
    opaque.save(file, "png", compress_level=3)
    encoded = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/png;base64,{encoded}">'
