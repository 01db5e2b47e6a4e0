"""Finding and running the examples in a manual."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(<!-- not run -->\n)?^```(\w+) ?(\S*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def pages(root):
    return [root / "README.md", *sorted((root / "docs").rglob("*.md"))]


def examples(page):
    """What a page does, in order: ("file", name, text), ("python", "", text) or ("command", "", line)."""
    for skipped, language, name, text in BLOCK.findall(page.read_text()):
        if skipped:
            continue
        if titled := re.match(r"# (\S+\.toml)\n", text):
            name = titled[1]
        if name:
            yield "file", name, text
        elif language == "python":
            yield "python", "", text
        elif language == "sh":
            for line in re.findall(r"^stochepi (.*)", text.replace("\\\n", ""), re.MULTILINE):
                yield "command", "", line


def run_examples(page):
    """Run a page's examples in the working directory."""
    namespace = {"__name__": "example"}
    for kind, name, text in examples(page):
        if kind == "file":
            Path(name).write_text(text)
        elif kind == "python":
            exec(compile(text, str(page), "exec"), namespace)
        else:
            command = f"{shlex.quote(sys.executable)} -m stochepi {text}"
            done = subprocess.run(command, shell=True, capture_output=True, text=True)
            assert done.returncode == 0, f"{text}\n{done.stderr}"
