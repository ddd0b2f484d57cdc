"""The `bayes-rl` command. Commands import the library late, so that `--help` is quick."""

import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

import bayes_rl as brl
from bayes_rl.cli import check, explain, fit, league, paper, run, stores, sweep
from bayes_rl.cli.cache import use_cache

app = typer.Typer(
    help="Bayesian reinforcement learning, with priors written in NumPyro.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(run.run)
app.command()(fit.fit)
app.command()(explain.explain)
app.command()(check.check)
app.command()(sweep.sweep)
app.command()(paper.paper)
app.command()(league.league)
app.command()(stores.backup)
app.command()(stores.restore)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"bayes-rl {brl.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    pass


def _one_line(kind: str, message: Any) -> None:
    print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Bad input is one line on standard error, and a non-zero status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _one_line("warning", message)
        warnings.simplefilter("ignore", FutureWarning)  # such as ArviZ 0.23's on import
        try:
            return app(arguments or ["--help"], prog_name="bayes-rl", standalone_mode=False) or 0
        except (ValueError, OSError, ImportError) as error:
            _one_line("error", error)
            return 1
        except (KeyboardInterrupt, typer.Abort):
            return 130
        except Exception as error:
            # Typer keeps the class of its usage errors private.
            if not hasattr(error, "format_message"):
                raise
            _one_line("error", error.format_message())
            return 2


def command() -> int:
    """`main`, as the installed command. Compiled code is kept on disk for the next process."""
    use_cache()
    # Importing and tracing make many objects that last, and the collector would keep visiting them.
    gc.set_threshold(100_000)
    status = main()
    gc.freeze()
    return status
