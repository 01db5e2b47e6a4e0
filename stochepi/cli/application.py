"""The commands, and what becomes of their faults."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from stochepi.cli import analysing, describing, running
from stochepi.cli.options import flattened
from stochepi.cli.printing import complain, say
from stochepi.errors import StochepiError, StochepiWarning
from stochepi.version import __version__

BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141
# Typer does not name the base of its parsing errors, whose home differs between its versions.
_UsageError: Any = typer.BadParameter.__base__

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    *(describing.models, describing.show, running.run),
    *(analysing.compare, analysing.analyze, running.sweep),
):
    app.command()(flattened(command))


@app.callback(invoke_without_command=True)
def stochepi(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Declare an epidemic model once; run it exactly, by leaping, on networks, as agents and as its ODE.

    stochepi models
    stochepi show seir --toml > mine.toml
    stochepi run mine.toml --runs 1000 --plot runs.png
    stochepi compare mine.toml
    """
    if version:
        say(f"stochepi {__version__}")
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, as the command `stochepi` does.

    Parameters:
        arguments: The words after `stochepi`. Default: those that Python was started with.

    Returns:
        The exit status: 0 for success, and 2 for bad input.

    Examples:
        >>> from stochepi.cli import main
        >>> main(["--version"])  # doctest: +ELLIPSIS
        stochepi ...
        0
    """
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # What is piped to a file is read back as UTF-8; a terminal shows what it can.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", StochepiWarning)
            warnings.showwarning = lambda message, *_, **__: complain(f"Warning: {message}")
            status = app(list(arguments) or ["--help"], prog_name="stochepi", standalone_mode=False)
            sys.stdout.flush()
    except StochepiError as error:
        complain(f"Error: {error}")
        return BAD_INPUT
    except _UsageError as error:
        where = error.ctx.command_path if error.ctx else "stochepi"
        complain(f"Error: {error.format_message()} See '{where} --help'.")
        return BAD_INPUT
    except MemoryError:
        complain(
            "Error: out of memory. Record less with --every or --record, or use --keep summary or --store."
        )
        return 1
    except BrokenPipeError:
        # The reader, such as head, has had enough. Python would complain again when flushing at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except KeyboardInterrupt:
        status = INTERRUPTED
    if status == INTERRUPTED:
        stored = any(argument.startswith("--store") for argument in arguments)
        complain("Interrupted." + " The same command carries on from the store." * stored)
    return int(status or 0)
