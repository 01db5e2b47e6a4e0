"""Finding a model by catalog name or path."""

import os
import tomllib
from pathlib import Path

from stochepi import catalog
from stochepi.model import Model


def load(source: str | os.PathLike[str]) -> Model:
    """A model from the catalog or a TOML file."""
    path = catalog.files().get(str(source), Path(source))
    return Model(**tomllib.loads(path.read_text(encoding="utf-8")))
