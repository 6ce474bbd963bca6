"""What every command shares: its settings, its session, its progress and its errors.

A command's body is `with job() as work:`, and asks `work` for each of those in turn.
"""

from __future__ import annotations

import gc
import logging
import os
import re
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, Literal

import click
from rich.console import Console
from rich.text import Text

from bipartite_spark.errors import BipartiteError, Fault, InputError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from bipartite_spark.settings import Settings
    from bipartite_spark.settings.model import CatalogOutput

_STEPS = {
    "engine": "starting",
    "edges": "reading the sources",
    "units": "finding each unit's exposure",
    "gps": "fitting the models of exposure",
    "estimates": "estimating the effects",
    "report": "drawing the report",
    "check": "reading the sources",
    "forecast": "rehearsing on earlier data",
    "clean": "deleting unused files",
    "init": "looking at the files",
    "plan": "trying each design",
    "assign": "drawing the assignment",
}
_STACK_LINE = re.compile(r"\s+at |\s*\.\.\. \d+ more|JVM stacktrace|Driver stacktrace|An error occurred while calling")


def settings_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the argument CONF and the option --set."""
    overrides = click.option(
        "--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Change a setting: a dotted key, a YAML value."
    )
    return click.argument("conf")(overrides(command))


class Job:
    """One command at work. Results go to `out`, and everything else to standard error."""

    def __init__(self, quiet: bool) -> None:
        self.out = Console(highlight=False, markup=False, emoji=False)
        self._progress = Console(stderr=True, highlight=False, markup=False, emoji=False, quiet=quiet)
        self._settings: Settings | None = None
        self.clean_up = ExitStack()

    def settings(
        self, conf: str, overrides: Sequence[str] = (), purpose: Literal["run", "plan"] = "run", stores: bool = True
    ) -> Settings:
        """The checked settings. A command that `stores` its result needs an output."""
        from bipartite_spark.settings.loading import load_settings

        self._settings = load_settings(conf, overrides, purpose)
        if stores and self._settings.output is None:
            raise InputError(Fault("output", "is required", "Name a folder for the tables and the report."))
        return self._settings

    def check_columns(self) -> None:
        """Before a command that reads the sources waits for a JVM, refuse a column that their headers lack."""
        from bipartite_spark.spark.session import would_start_spark

        if self._settings is not None and would_start_spark(self._settings):
            from bipartite_spark.stages.edges.early_columns import refuse_missing_columns

            refuse_missing_columns(self._settings)

    def spark(self, output: str | CatalogOutput = "") -> SparkSession:
        """The session that the settings ask for or, for a command without settings, one that can write `output`."""
        from bipartite_spark.spark import session

        with self.step("engine"):
            settings = self._settings
            spark = session.session_for_output(output) if settings is None else session.session_for(settings)
        if session.is_own(spark):
            _quieten_libraries()
            if threading.current_thread() is threading.main_thread():
                handler = self._exit_at_once if session.embedded_engine(spark) else _interrupt
                self.clean_up.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, handler))
        return spark

    def _exit_at_once(self, *_: Any) -> None:
        """Ctrl-C on the embedded engine, whose tasks run in this process and end only with it. A kill is safe."""
        from bipartite_spark.spark.session import stop_session

        stop_session()
        self._progress.show_cursor()
        click.echo("\nInterrupted.", err=True)
        os._exit(1)

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        """Show a step while it runs, and then how long it took."""
        label, began = f"{name:<10} {_STEPS.get(name, ''):<31}", time.monotonic()
        with self._progress.status(Text(label)):
            yield
        self.say(f"{label} {time.monotonic() - began:5.1f} s")

    def say(self, message: str) -> None:
        """Print a line of progress, without secrets, to standard error."""
        self._progress.print(self.redact(message), style="dim", soft_wrap=True)

    def redact(self, text: str) -> str:
        """The text without any secret that the settings hold."""
        from bipartite_spark.settings.redaction import redact

        return text if self._settings is None else redact(text, self._settings)


@contextmanager
def job(prints_json: bool = False) -> Iterator[Job]:
    """Span a command, and turn what it raises into a short message without secrets and an exit code."""
    from bipartite_spark.spark.session import is_submitted

    work = Job(quiet=prints_json and is_submitted())
    log, handler = logging.getLogger("bipartite_spark"), _Sayer(work)
    log.addHandler(handler)
    try:
        with work.clean_up, warnings.catch_warnings(), _collecting_rarely():
            warnings.filterwarnings("ignore", module=r"pyspark\.")
            yield work
    except (click.ClickException, click.exceptions.Exit):
        raise
    except Exception as error:
        if _follows_interrupt(error):
            raise click.Abort from None
        failure = click.ClickException(work.redact(_describe(error)))
        failure.exit_code = 2 if isinstance(error, InputError) else 1  # type: ignore[misc]
        raise failure from None
    finally:
        log.removeHandler(handler)


class _Sayer(logging.Handler):
    def __init__(self, work: Job) -> None:
        super().__init__(logging.WARNING)
        self._work = work

    def emit(self, record: logging.LogRecord) -> None:
        self._work.say(f"Warning: {record.getMessage()}")


@contextmanager
def _collecting_rarely() -> Iterator[None]:
    """Imports and figures make many objects that last, and Python would search them for cycles again and again."""
    usual = gc.get_threshold()
    gc.set_threshold(200_000, *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _follows_interrupt(error: BaseException | None) -> bool:
    """After Ctrl-C the JVM is gone, and pyspark's own clean-up fails on that."""
    return error is not None and (isinstance(error, KeyboardInterrupt) or _follows_interrupt(error.__context__))


def _describe(error: Exception) -> str:
    if isinstance(error, BipartiteError | OSError):
        return str(error)
    if not type(error).__module__.startswith(("py4j", "pyspark")):
        trace = "".join(traceback.format_exception(error, chain=False)).strip()
        return f"This is a bug in bipartite-spark. Please report it, with these lines:\n{trace}"
    lines = [line.strip(": \t") for line in str(error).splitlines() if line.strip() and not _STACK_LINE.match(line)]
    # The first line says what failed, and the last cause, of Java or of a Python worker, says why.
    causes = [line for line in lines[1:] if re.match(r"Caused by|[\w.]+(Error|Exception):", line)]
    return "The engine failed: " + "\n".join(line[:1000] for line in [*lines[:1], *causes[-1:]])


def _quieten_libraries() -> None:
    """Stop py4j and pyspark from logging the errors that they also raise, which may hold secrets."""
    logging.getLogger().addHandler(logging.NullHandler())
    for name in ("DataFrameQueryContextLogger", "SQLQueryContextLogger"):
        logging.getLogger(name).disabled = True


def _interrupt(*_: Any) -> None:
    """Ctrl-C on a local Spark. The JVM goes first, so that no thread is left waiting for a job."""
    from bipartite_spark.spark.session import stop_session

    stop_session()
    raise KeyboardInterrupt
