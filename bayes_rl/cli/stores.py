"""`bayes-rl backup` and `bayes-rl restore`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from bayes_rl.cli import options
from bayes_rl.storage.stores import backups

StorePath = Annotated[Path, Argument(help="A cohort's store.")]


def backup(
    store: StorePath, copy: Annotated[Path, Argument(help="A new file, or an earlier backup.")]
) -> None:
    """Copy a cohort's store to a single file, even while it is serving."""
    backups.back_up(store.expanduser(), copy.expanduser())
    print(f"Copied {store} to {copy}.")


def restore(
    copy: Annotated[Path, Argument(help="A backup.")],
    store: StorePath,
    last_id: Annotated[
        int | None, options.count("The highest decision id given out, if the store is lost.")
    ] = None,
) -> None:
    """Put a backup in the place of a store that no cohort has open."""
    if last_id is not None and not 0 <= last_id <= 10**15:
        raise ValueError(f"--last-id must be from 0 to 1e15, not {last_id}.")
    kept, next_id, is_from_clock = backups.restore(copy.expanduser(), store.expanduser(), last_id)
    print(f"Restored {store} from {copy}." + (f" What was there is in {kept}." if kept else ""))
    print(f"Decision ids go on from {next_id}. Reports of decisions that were lost are refused.")
    if is_from_clock:
        print(
            "No sound store told which ids had been given out, so that number comes from the "
            "clock. If it is too large for your records, remove the restored store before using "
            "it, and restore again with --last-id."
        )
