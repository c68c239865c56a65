"""Run the commands of docs/gallery.md, and renew the output and the picture that follow each."""

import argparse
import ast
import contextlib
import io
import itertools
import os
import re
import shlex
import sys
import tempfile
from pathlib import Path

import jax
import matplotlib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))

from experiments.gallery import field_pictures, pictures  # noqa: E402
from experiments.gallery.abridge import abridged  # noqa: E402
from newtonx.cli.main import main as newtonx  # noqa: E402

PAGE = ROOT / "docs" / "gallery.md"
EXAMPLE = re.compile(r"```sh\n(newtonx .*)\n```\n\n```text\n[^`]*```")
STYLE = {"font.size": 9, "axes.titlesize": 9, "axes.formatter.useoffset": False, "legend.frameon": False}


def run(words):
    """Return what the command prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if newtonx(words):
            sys.exit(f"newtonx {shlex.join(words)} failed.")
    return printed.getvalue()


def saved_arrays(words):
    """Run the command with `--output`, which changes what it prints, and return the arrays that it saves."""
    with tempfile.TemporaryDirectory() as folder:
        run([*words, "--output", f"{folder}/x.npz"])
        with np.load(f"{folder}/x.npz") as arrays:
            return dict(arrays)


def draw(words, arrays):
    """Call the function that is named after the model, with the saved arrays and the options of `build`."""
    name = Path(words[1]).stem
    settings = (value.split("=") for flag, value in itertools.pairwise(words) if flag == "--set")
    picture = getattr(field_pictures if Path(words[1]).parent.name == "field" else pictures, name)
    with matplotlib.rc_context(STYLE), jax.enable_x64(True):
        figure = Figure(figsize=(6.8, 2.8), dpi=110, layout="constrained")
        figure.get_layout_engine().set(w_pad=0.07, h_pad=0.07)
        picture(figure, arrays, **{option: ast.literal_eval(value) for option, value in settings})
        figure.savefig(png := io.BytesIO(), format="png")
    image = Image.open(png).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)  # a palette keeps the file small
    image.save(PAGE.parent / "figures" / "gallery" / f"{name}.png", optimize=True)


def main():
    text = PAGE.read_text()
    names = [Path(command.split()[2]).stem for command in EXAMPLE.findall(text)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=names, default=names, metavar="NAME", help="only these")
    chosen = parser.parse_args().models
    os.chdir(ROOT)

    def renewed(example):
        words = shlex.split(example[1])[1:]
        if Path(words[1]).stem not in chosen:
            return example[0]
        print(example[1], flush=True)
        draw(words, saved_arrays(words))
        return f"```sh\n{example[1]}\n```\n\n```text\n{abridged(run(words))}```"

    PAGE.write_text(EXAMPLE.sub(renewed, text))


if __name__ == "__main__":
    main()
