"""Run the manual's examples, and write their output and pictures into it.

python docs/regenerate.py [--check] [PAGE ...]

A page's ``python`` and ``sh`` blocks run in order, as one program in an empty folder. A ``text``
block right after one gets what it prints. A picture that the page shows is copied from that folder,
if the examples saved one of its name. The default is every tutorial; --check writes nothing.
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


def regenerate(page: Path, *, write: bool) -> None:
    text = page.read_text(encoding="utf-8")

    def with_output(block: re.Match[str]) -> str:
        output = "".join(f"{line.rstrip()}\n" for line in next(outputs).splitlines())
        shown = f"\n```text\n{output}```\n" if block[3] else ""
        return f"```{block[1]}\n{block[2]}```\n{shown}"

    with tempfile.TemporaryDirectory() as folder:
        outputs = iter(run(text, Path(folder)))
        if write:
            page.write_text(BLOCK.sub(with_output, text), encoding="utf-8")
            for picture in map(page.parent.joinpath, PICTURE.findall(text)):
                if (made := Path(folder, picture.name)).exists():
                    shutil.copyfile(made, picture)


if __name__ == "__main__":
    named = [Path(word) for word in sys.argv[1:] if word != "--check"]
    for each in named or sorted(Path(__file__).parent.glob("tutorials/*.md")):
        regenerate(each, write="--check" not in sys.argv)
