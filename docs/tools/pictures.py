"""Draw the manual's pictures from real runs: `python docs/tools/pictures.py [PAGE ...]`.

A how-to's pictures are the plots that its own examples draw, in order. README.md stands for the
screenshots of the report, which need Chromium on the PATH.
"""

import contextlib
import io
import re
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import IO

import matplotlib
from matplotlib import pyplot
from PIL import Image

import pp_security as pps

DOCS = Path(__file__).resolve().parents[1]
_BROWSER = ["chromium", "--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
# The section that each picture starts at, and its height.
_REPORT_PARTS = {"report.png": ("", 802), "report-remedies.png": ("section-remedies", 760)}
_COLOURS = 128


def draw_examples(page: Path, scratch: Path) -> None:
    text = page.read_text(encoding="utf-8")
    targets = re.findall(r"!\[.*?\]\((.*?)\)", text)
    if not targets:
        return
    script = scratch / "examples.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), encoding="utf-8")
    with contextlib.chdir(scratch), contextlib.redirect_stdout(io.StringIO()):
        runpy.run_path(str(script))
    for number, target in zip(pyplot.get_fignums(), targets, strict=True):
        picture = io.BytesIO()
        pyplot.figure(number).savefig(picture, dpi=110, bbox_inches="tight")
        save_small(picture, page.parent / target)
    pyplot.close("all")


def photograph_report(scratch: Path) -> None:
    """Parts of the page that the README's first command writes."""
    whole = pps.assess(pps.cases.load("town"), allow_remedies=True).to_html()
    page, picture = scratch / "report.html", scratch / "report.png"
    for name, (section, height) in _REPORT_PARTS.items():
        above = rf'<header>.*?(?=<section id="{section}")'
        page.write_text(
            re.sub(above, "<main>", whole, flags=re.DOTALL) if section else whole, encoding="utf-8"
        )
        flags = [f"--user-data-dir={scratch}", f"--window-size=1100,{height}", f"--screenshot={picture}"]
        subprocess.run(
            [*_BROWSER, *flags, "--hide-scrollbars", page.as_uri()], check=True, capture_output=True
        )
        save_small(picture, DOCS / "images" / name)


def save_small(source: Path | IO[bytes], target: Path) -> None:
    target.resolve().parent.mkdir(exist_ok=True)
    picture = Image.open(source).convert("RGB")
    picture.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        target, optimize=True
    )


def main() -> None:
    matplotlib.use("Agg")
    chosen = [Path(name).resolve() for name in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder:
        for page in chosen or [*sorted(DOCS.glob("how-to/*.md")), DOCS.parent / "README.md"]:
            if page.name == "README.md":
                photograph_report(Path(folder))
            else:
                draw_examples(page, Path(folder))


if __name__ == "__main__":
    main()
