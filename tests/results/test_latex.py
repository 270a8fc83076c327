"""LaTeX tables compile, whatever their cells start with or hold."""

import shutil
import subprocess

import polars as pl

import bvcr

SIGNS = "≥≤≠≈−∞±×µμ°αβχΔΩΑος²⁴⁻₂′√–—‘’“”éßø€£§…·→|<>&%$#_{}^~\\"
TABLE = pl.DataFrame({"[band]": ["[40, 65)", "*", "≥ 65", SIGNS], "n": ["[1]", "*", "a|b", "e\u0301"]})


def test_a_row_starts_with_no_option_and_signs_become_commands(tmp_path):
    """It is compiled too, where there is a LaTeX."""
    text = bvcr.format_table(TABLE, "latex")
    cells = [
        [cell.strip() for cell in line[:-2].split(" & ")]
        for line in text.splitlines()
        if line.endswith(r"\\")
    ]
    assert cells[:4] == [
        ["{}[band]", "n"],
        ["{}[40, 65)", "[1]"],
        ["{}*", "*"],
        [r"\ensuremath{\geq} 65", r"a\textbar{}b"],
    ]
    if shutil.which("pdflatex"):
        page = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{text}\end{{document}}"
        (tmp_path / "table.tex").write_text(page, encoding="utf-8")
        command = ["pdflatex", "-halt-on-error", "-draftmode", "table.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
        assert done.returncode == 0, done.stdout[-500:]
