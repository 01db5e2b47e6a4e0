"""An SBML file as an ordinary model."""

import os

from stochepi.errors import StochepiError
from stochepi.formats.sbml.document import read_document
from stochepi.model import Model, fields


def read_sbml(path: str | os.PathLike[str], *, population: float | None = None) -> Model:
    """The model in an SBML file of Level 2 or 3. `load` reads these too.

    Parameters:
        path, population: The file and, if its species are fractions, the number of people.

    Returns:
        The Model.

    Examples:
        >>> from stochepi.formats.sbml import read_sbml
        >>> model = read_sbml("BIOMD0000000955.xml", population=60e6)  # doctest: +SKIP
    """
    size = None if population is None else fields.size(population)
    try:
        document = read_document(path)
        # Only now is libSBML known to be there.
        from stochepi.formats.sbml.conversion import as_model

        return as_model(document.getModel(), size)
    except StochepiError as error:
        raise StochepiError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
