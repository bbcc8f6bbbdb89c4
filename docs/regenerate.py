"""Run the manual's examples, and write their output and pictures into it.

python docs/regenerate.py [--check] [PAGE ...]

A page's ``python`` and ``sh`` blocks run in order, as one program in an empty folder. A ``text``
block right after one gets what it prints. A picture that the page shows is copied from that folder,
if the examples saved one of its name. The default is every tutorial.

--check writes nothing, and fails if a ``text`` block no longer shows what is printed. The words
must be the same and the numbers near. Lines on how the chains moved are passed over.
"""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n(\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)
PICTURE = re.compile(r"!\[[^]]*]\(([^)]+)\)")
SEPARATOR = "\x1e"
NUMBER = re.compile(r"-?\d[\d,]*(?:\.(\d+))?")
OF_THE_CHAINS = re.compile(r"^ +(Convergence|Warning|Note) .*\n", re.MULTILINE)
# A number may be off by this share of itself, and by so many units of its last decimal.
SHARE, UNITS = 0.05, 2


def run(text: str, folder: Path) -> list[str]:
    """What each block prints."""
    program = [
        code
        if language == "python"
        else f"__import__('subprocess').run(['bash', '-ec', {code!r}], check=True)\n"
        for language, code, _ in BLOCK.findall(text)
    ]
    script = folder / "examples.py"
    script.write_text(f"\nprint({SEPARATOR!r})\n".join(program), encoding="utf-8")
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    result = subprocess.run(
        [sys.executable, "-u", script],
        cwd=folder,
        env=os.environ | {"PATH": path, "MPLBACKEND": "agg", "COLUMNS": "110", "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
    )
    if result.returncode:
        sys.exit(result.stderr[-3000:])
    return result.stdout.split(SEPARATOR + "\n")


def is_near(shown: re.Match[str], printed: re.Match[str]) -> bool:
    old, new = (float(each[0].replace(",", "")) for each in (shown, printed))
    rounding = UNITS * 10.0 ** -len(shown[1]) if shown[1] else 0
    return abs(new - old) <= SHARE * abs(old) + rounding


def agree(shown: str, printed: str) -> bool:
    texts = [OF_THE_CHAINS.sub("", each) for each in (shown, printed)]
    old, new = (NUMBER.sub("0", each).split() for each in texts)
    return old == new and all(map(is_near, *map(NUMBER.finditer, texts)))


def regenerate(page: Path, *, write: bool) -> None:
    text = page.read_text(encoding="utf-8")

    def with_output(block: re.Match[str]) -> str:
        output = "".join(f"{line.rstrip()}\n" for line in next(outputs).splitlines())
        shown = f"\n```text\n{output}```\n" if block[3] else ""
        if not write and not agree(block[3] or "", shown):
            sys.exit(f"{page} shows{block[3]}but its example prints{shown}")
        return f"```{block[1]}\n{block[2]}```\n{shown}"

    with tempfile.TemporaryDirectory() as folder:
        outputs = iter(run(text, Path(folder)))
        fresh = BLOCK.sub(with_output, text)
        if write:
            page.write_text(fresh, encoding="utf-8")
            for picture in map(page.parent.joinpath, PICTURE.findall(text)):
                if (made := Path(folder, picture.name)).exists():
                    shutil.copyfile(made, picture)


if __name__ == "__main__":
    named = [Path(word) for word in sys.argv[1:] if word != "--check"]
    for each in named or sorted(Path(__file__).parent.glob("tutorials/*.md")):
        regenerate(each, write="--check" not in sys.argv)
