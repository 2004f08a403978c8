"""Installs the package as a user would, and runs the README and the tutorials as they are written.

python -m recipes.fresh_install [wheel] [git]

Each install gets a new venv with all dependencies, outside the checkout. Both take the last commit.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from recipes.common import report

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("tutorial-*.md"))]
UV = sys.executable, "-m", "uv", "--quiet"


def as_script(page):
    """One Python program with the page's blocks in their order."""
    lines = ["import subprocess"]
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.S):
        in_shell = f"subprocess.run(['bash', '-ec', {block!r}], check=True)"
        lines.append(block if language == "python" else in_shell)
    return "\n".join(lines)


def requirement(source, folder):
    if source == "git":
        return f"evoxels-nn[formats] @ git+{ROOT.as_uri()}"
    subprocess.run(["git", "clone", "--quiet", ROOT, folder / "clone"], check=True)
    subprocess.run([*UV, "build", "--wheel", "--out-dir", folder, folder / "clone"], check=True)
    return f"{next(folder.glob('*.whl'))}[formats]"


def check(source):
    with tempfile.TemporaryDirectory() as name:
        folder, seconds = Path(name), {}
        programs = folder / "venv" / "bin"
        subprocess.run([*UV, "venv", "--python", sys.executable, programs.parent], check=True)
        install = "pip", "install", "--python", programs.parent, requirement(source, folder)
        subprocess.run([*UV, *install], check=True)
        variables = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        variables["PATH"] = f"{programs}{os.pathsep}{variables['PATH']}"
        for page in PAGES:
            (place := folder / page.stem).mkdir()
            (place / "page.py").write_text(as_script(page), "utf-8")
            began = time.perf_counter()
            subprocess.run([programs / "python", "page.py"], check=True, cwd=place, env=variables)
            seconds[f"{page.name}, s"] = time.perf_counter() - began
    return report(source, seconds)


if __name__ == "__main__":
    for source in sys.argv[1:] or ("wheel", "git"):
        check(source)
