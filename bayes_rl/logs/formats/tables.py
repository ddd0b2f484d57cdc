"""A file or a data frame as a table of cells, each row with the number that its user sees."""

import io
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_rl.logs.cells import Source, Table, as_text
from bayes_rl.logs.formats.delimited import from_delimited
from bayes_rl.logs.formats.headers import HeaderRule
from bayes_rl.logs.formats.workbooks import from_workbook
from bayes_rl.logs.text import decode, decompressed, explained, read_bytes
from bayes_rl.storage.stores.frames import read_store
from bayes_rl.support.phrases import kind_of

_UNREAD = {
    b"SQLite format 3\0": "a SQLite database. If it is a cohort's store, give its path",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as plain .xlsx or CSV",
    b"\x89HDF": "an HDF5 file. Put its arrays in a data frame, with a row for each step or episode",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Decompress it first",
}


def read_table(
    source: Any, rule: HeaderRule, encoding: str | None, sheet: str | None, number: str = ""
) -> Table:
    """`number` tells this source from others in messages, if it has no name."""
    if isinstance(source, pd.DataFrame) or hasattr(source, "to_pandas"):
        with explained(name := f"The data frame{number}", "cannot be read as a table"):
            return _from_frame(_as_frame(source), name, first_row=0)
    if hasattr(source, "read"):
        with explained(name := str(getattr(source, "name", f"The log{number}")), "cannot be read"):
            contents = source.read()
            contents = contents.encode() if isinstance(contents, str) else bytes(contents)
        contents = decompressed(contents, name)
    elif isinstance(source, str | Path):
        if (stored := read_store(Path(source).expanduser())) is not None:
            return _from_frame(stored, str(source), first_row=1)
        name, contents = str(source), read_bytes(Path(source).expanduser())
    else:
        raise ValueError(f"A log is a file or a data frame, not {kind_of(source)}.")
    # The contents decide, since people rename files and programs export under the wrong ending.
    for mark, what in _UNREAD.items():
        if contents.startswith(mark):
            raise ValueError(f"{name} is {what}.")
    if contents.startswith(b"PAR1"):
        with explained(name, "is a damaged Parquet file", needs="pyarrow"):
            frame = pd.read_parquet(io.BytesIO(contents), dtype_backend="numpy_nullable")
            return _from_frame(frame, name, first_row=1)
    if contents.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        with explained(name, "is a damaged Arrow file", needs="pyarrow"):
            from pyarrow import ipc

            opened = ipc.open_file if contents.startswith(b"ARROW1") else ipc.open_stream
            return _from_frame(_as_frame(opened(contents).read_all()), name, first_row=1)
    if contents.startswith(b"PK\x03\x04"):
        return from_workbook(contents, name, rule, sheet)
    text = decode(contents, name, encoding)
    if not text.strip():
        raise ValueError(f"{name} is empty.")
    is_json = re.match(r'\s*(//.*\n\s*)*(\[\s*)?\{\s*"', text)
    return _from_json(text, name) if is_json else from_delimited(text, name, rule)


def _as_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    source = source.to_arrow() if hasattr(source, "to_arrow") else source
    if not type(source).__module__.startswith("pyarrow"):
        return source.to_pandas()
    source.validate(full=True)  # converting damaged buffers could crash the process
    # A gap would otherwise turn huge ids into rounded floats.
    return source.to_pandas(integer_object_nulls=True)


def _from_frame(frame: pd.DataFrame, name: str, first_row: int) -> Table:
    if named := [level for level in frame.index.names if level is not None and level not in frame]:
        # Put last, so that the columns keep their positions.
        frame = frame.reset_index(named)
        frame = frame.iloc[:, np.roll(np.arange(frame.shape[1]), -len(named))]
    rows = np.arange(first_row, first_row + len(frame))
    return Table([as_text(column) for column in frame.columns], frame, Source(name, rows))


def _from_json(text: str, name: str) -> Table:
    records, rows, decoder, position, line = [], [], json.JSONDecoder(), 0, 1
    between = re.compile(r"([\s,\[\]]|//.*)*")
    while (start := between.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        line += text.count("\n", position, start)
        try:
            record, position = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise ValueError(
                f"{name}, line {error.lineno}, is not valid JSON: {error.msg}."
            ) from None
        except (ValueError, RecursionError):
            raise ValueError(f"{name}, line {line}, is too long or deep a value to read.") from None
        if not isinstance(record, dict):
            raise ValueError(f"{name}, line {line}, is not a JSON object.")
        records.append(record)
        rows.append(line)
        line += text.count("\n", start, position)
    # As objects, since a gap would otherwise turn huge ids into rounded floats.
    frame = pd.DataFrame(records, dtype=object)
    return Table([as_text(column) for column in frame.columns], frame, Source(name, np.array(rows)))
