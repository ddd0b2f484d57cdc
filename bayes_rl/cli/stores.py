"""`bayes-rl backup` and `bayes-rl restore`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from bayes_rl.storage.stores import backups

StorePath = Annotated[Path, Argument(help="A cohort's store.")]


def backup(
    store: StorePath, copy: Annotated[Path, Argument(help="The file to write or replace.")]
) -> None:
    """Copy a cohort's store to a single file, even while it is serving."""
    backups.back_up(store.expanduser(), copy.expanduser())
    print(f"Copied {store} to {copy}.")


def restore(copy: Annotated[Path, Argument(help="A backup.")], store: StorePath) -> None:
    """Put a backup in the place of a store that no cohort has open."""
    kept = backups.restore(copy.expanduser(), store.expanduser())
    print(f"Restored {store} from {copy}." + (f" What was there is in {kept}." if kept else ""))
