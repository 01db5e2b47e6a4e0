"""Finding a model by catalog name or path."""

import os
import re
from pathlib import Path

from stochepi import catalog, limits
from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.formats.model_files import read_model
from stochepi.model import Model
from stochepi.tabular.text import is_xml, read_bytes

_HDF5 = b"\x89HDF\r\n"


def load(source: str | os.PathLike[str], *, population: float | None = None) -> Model:
    """A model from the catalog, a TOML file or an SBML file.

    Parameters:
        source: A name in the catalog, such as "seir", or the path of a file.
        population: The model's default size. For an SBML model in fractions, it turns them into people.

    Returns:
        The Model.

    Examples:
        >>> se.load("sir", population=1000)
        <Model 'sir': S, I, R; 2 transitions>
    """
    path = _locate(source)
    data = read_bytes(path, limits.MODEL_FILE_BYTES)
    if data.startswith(_HDF5):
        raise StochepiError(
            f"{path} looks like a saved result, not a model. Read it in Python with stochepi.open(), whose "
            ".model is the model that was run."
        )
    if is_xml(data):
        from stochepi.formats.sbml import read_sbml

        return read_sbml(path, population=population)
    model = read_model(data, path)
    return model if population is None else model.replace(population=population)


def _locate(source: str | os.PathLike[str]) -> Path:
    """The file of a model. Text is first tried as a catalog name."""
    if not isinstance(source, str | os.PathLike):
        raise StochepiError(f"Expected a catalog name or the path of a model file, not {shorten(source)}.")
    if isinstance(source, str):
        known = catalog.files()
        if source in known:
            return known[source]
        if "\n" in source:
            raise StochepiError("Expected a catalog name or a path, not a model's text. Save it to a file.")
        if not os.path.isfile(source) and not re.search(r"[./\\]", source):
            beside = f"{source}.toml"
            hint = f"Did you mean {beside!r}?" if os.path.isfile(beside) else suggestion(source, known)
            raise StochepiError(f"{shorten(source)} is neither a catalog model nor a file. {hint}")
    return Path(source).expanduser()
