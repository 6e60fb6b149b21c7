"""Make the README's picture from figures of the course, after `pytest --results=FOLDER`."""

import base64
import io
import sys
from pathlib import Path

import nbformat
from PIL import Image

# Two rows of figures: each by its notebook, and its place among that notebook's figures.
CHOSEN = [
    [("0a_words_to_model", 1), ("0d_no_answer", 0)],
    [("0b_losses_and_penalties", 2), ("0e_relaxations", 0)],
]
WIDTH = 1300


def figure(folder, name, place):
    cells = nbformat.read(folder / f"{name}.ipynb", as_version=4).cells
    found = [output.get("data", {}).get("image/png") for cell in cells for output in cell.get("outputs", [])]
    return Image.open(io.BytesIO(base64.b64decode([data for data in found if data][place])))


def main(folder):
    picture, top = Image.new("RGB", (WIDTH, 2 * WIDTH), "white"), 0
    for row in CHOSEN:
        images, left = [figure(folder, *choice) for choice in row], 0
        height = int(WIDTH / sum(image.width / image.height for image in images))
        for image in images:
            width = image.width * height // image.height
            picture.paste(image.resize((width, height), Image.Resampling.LANCZOS), (left, top))
            left += width
        top += height
    picture.crop((0, 0, WIDTH, top)).save(
        Path(__file__).parents[1] / "docs/figures/course.png", optimize=True
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
