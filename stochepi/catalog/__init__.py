"""The built-in models, each a file that a user can copy and edit."""

from pathlib import Path


def files() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"), key=lambda p: p.stem)}
