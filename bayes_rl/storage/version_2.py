"""Version 2 files as version 3. Their steps had no unit, episode, place or probability."""

from typing import Any

import numpy as np

from bayes_rl.core.steps import UNKNOWN
from bayes_rl.storage.records import Arrays


def upgraded(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    if header["format"] != "bayes_rl.learner":
        return header, arrays
    episode, pending = header["episode"], arrays["pending"]
    episode["step"] = episode["row"] if header["horizon"] or episode["is_first"] else UNKNOWN
    added = np.tile([UNKNOWN, UNKNOWN, UNKNOWN, np.nan], (len(pending), 1))
    added[pending[:, 5] > 0, 2] = 0
    return header, arrays | {"pending": np.hstack([pending, added])}
