"""`make manual`: runs the commands of the README and the tutorials as written, from a wheel outside the checkout."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PAGES = "README.md", "docs/tutorial.md", "docs/economists.md", "docs/finance.md"
# A block of code, with the text since the last.
_BLOCK = re.compile(r"(?P<before>.*?)^```(?P<language>\w+)\n(?P<code>.*?)^```", re.DOTALL | re.MULTILINE)
_SAVE_AS = re.compile(r"Save this as `([^`]+)`")


def steps(page: str) -> Iterator[tuple[str | None, str]]:
    """Each file to save, with its name; and each command, with None. Those of `make` need the checkout."""
    for block in _BLOCK.finditer(page):
        if name := _SAVE_AS.search(block["before"]):
            yield name[1], block["code"]
        elif block["language"] == "sh":
            yield from ((None, line) for line in block["code"].splitlines() if not line.startswith("make "))


def installed(folder: Path) -> Path:
    """The programs of a new environment that has the wheel."""
    subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
    pip = [folder / "venv" / "bin" / "python", "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", folder, ROOT], check=True)
    subprocess.run([*pip, "install", *folder.glob("*.whl")], check=True)
    return folder / "venv" / "bin"


def failures(page: str, programs: Path) -> Iterator[str]:
    """In an empty folder, with an empty cache."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as cache:
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        environment |= {"PATH": f"{programs}{os.pathsep}{os.defpath}", "GPPI_CACHE": cache}
        for name, text in steps((ROOT / page).read_text()):
            if name:
                Path(folder, name).write_text(text)
                continue
            done = subprocess.run(["sh", "-c", text], cwd=folder, env=environment, capture_output=True, text=True)
            print(f"{page}: exit {done.returncode}: {text}", flush=True)
            if done.returncode:
                yield f"{page}: {text}\n{done.stderr}"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        programs = installed(Path(folder))
        failed = [failure for page in PAGES for failure in failures(page, programs)]
    sys.exit("\n".join(["FAILED:", *failed]) if failed else 0)


if __name__ == "__main__":
    main()
