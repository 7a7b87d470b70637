"""The `jebm` command.

Each subcommand is a thin layer over the Python interface. The exit status is 1 if a fit did not
converge or a run failed, and 2 for bad input, which gets one sentence and no traceback.
"""

import atexit
import gc
import sys
from typing import NoReturn

import jax
import typer

from jebm.cli import emulate, records, run
from jebm.core.messages import printable

app = typer.Typer(
    help="Differentiable energy balance climate models with memory.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (records.fit, records.compare, emulate.emulate, records.project, run.run):
    app.command()(command)


def _fail(message: str) -> NoReturn:
    """One line, without the control characters that a file's names could send to the terminal."""
    print(f"jebm: {printable(' '.join(message.split()))}", file=sys.stderr)
    sys.exit(2)


def main(arguments: list[str] | None = None) -> None:
    jax.config.update("jax_enable_x64", True)
    # Tracing makes millions of lasting objects. At its usual pace the collector spends seconds
    # on them, and then again at exit.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        app(arguments, prog_name="jebm")
    except (ValueError, OSError) as error:
        _fail(str(error))
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "memory" not in str(error).lower():
            raise
        _fail(f"There is not enough memory for this: {error}")
