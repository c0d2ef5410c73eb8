"""The ``desim`` command: its subcommands, and what happens when one fails.

Every module here imports the library inside its functions, so that help is instant.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

from desim.cli import failures, output
from desim.cli.commands.demo import demo
from desim.cli.commands.edit import edit
from desim.cli.commands.extract import extract
from desim.cli.commands.fit import fit
from desim.cli.commands.infer import infer
from desim.cli.commands.optimize import optimize
from desim.cli.commands.page import page
from desim.cli.commands.pareto import pareto
from desim.cli.commands.predict import predict
from desim.cli.commands.run import run
from desim.cli.commands.swap import swap
from desim.cli.commands.trace import trace
from desim.cli.commands.twin import twin

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

# Each fits one line of the list of commands, in 80 columns.
SUMMARIES: dict[Callable[..., None], str] = {
    demo: "Show the whole loop on a small factory.",
    trace: "Run SimPy code once, and show its stations and routes.",
    run: "Simulate a model, and estimate its outputs.",
    extract: "Make a model fast: compile it into a queueing network.",
    fit: "Make a model fast: train a surrogate of its outputs.",
    swap: "Make a model fast: replace one part by a stand-in.",
    edit: "Insert, pool, reroute or remove a network's stations.",
    predict: "Answer for designs from a saved surrogate or policy.",
    optimize: "Find the best design, and confirm it.",
    pareto: "Find the best trade-offs among two or three objectives.",
    infer: "Find the parameters that match the real system's figures.",
    page: "Write a surrogate as a page for someone with no Python.",
    twin: "Build a model from an event log, and test it.",
}
for command, summary in SUMMARIES.items():
    app.command(short_help=summary)(command)


@app.callback(invoke_without_command=True)
def _desim(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", help="Show the version and exit.")
    ] = False,
) -> None:
    """Trace, simulate, learn and optimise SimPy models.

    A MODEL is file.py:name, where name is a desim.Model or a function; or a whole
    script, whose constants are then its parameters.

    \b
    Example:
      desim trace clinic.py --report clinic.html
    """
    if version:
        from desim import __version__

        print(f"desim {__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Return 0, or 1 if the model failed, or 2 for a mistake."""
    os.environ.setdefault("MPLBACKEND", "Agg")  # a script's plt.show() must not block
    with warnings.catch_warnings():
        warnings.showwarning = failures.show_warning
        try:
            status = app(arguments, prog_name="desim", standalone_mode=False)
        except (KeyboardInterrupt, typer.Abort):
            return 130
        except Exception as error:
            return failures.explain(error)
        finally:
            if arguments is not None:
                output.restore_stdout()
    return status if isinstance(status, int) else 0
