import runpy
import sys
from pathlib import Path

from matplotlib.image import imread

ROOT = Path(__file__).resolve().parents[1]


def test_the_picture_is_small_and_opaque(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["readme_picture.py", "--out", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / "readme_picture.py"), run_name="__main__")
    kept = ROOT / "docs" / "readme.png"
    pixels = imread(tmp_path / "readme.png")
    assert pixels.shape == imread(kept).shape
    assert (pixels[..., 3] == 1).all()
    assert (pixels[..., :3].std(axis=-1) > 0.1).mean() > 0.005  # the coloured curves
    assert kept.stat().st_size < 80_000
