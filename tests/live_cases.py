"""Saved forms that `saved_cases` lacks. `python tests/live_cases.py FOLDER` writes them.

They are a learner with labels, masks, endings and no resets, a run without resets, and pickles.
"""

import json
import pickle
import sys
from pathlib import Path

import bayes_rl as brl

AGENT = brl.Greedy(epsilon=0.2, schedule="dynamic")
# State, action, reward, next state, terminated, truncated.
STEPS = [
    (0, 1, 0.5, 1, False, False),
    (1, 0, 2.0, None, True, False),
    (0, 0, -1.0, 2, False, False),
    (2, 1, 0.25, 0, False, True),
    (0, 1, 1.5, 1, False, False),
    (1, 1, 3.0, 2, True, False),
    (0, 0, 0.0, 0, False, False),
]


def logged():
    labels = {"state_labels": ["new", ("worn", 1), "broken"], "action_labels": ["keep", 7]}
    return brl.Transitions([0, 1], [0, 1], [1.0, -2.0], [1, 2], first=[True, False], **labels)


def write(folder):
    folder.mkdir(parents=True)
    learner = brl.Learner(AGENT, data=logged())
    for step in STEPS * 3:
        learner.act(step[0], mask=[True, step[0] != 2])
        learner.observe(*step)
    learner.save(folder / "no_resets.learner")
    result = brl.run(brl.envs.chain(), brl.PSRL(), steps=60, seeds=2)
    result.save(folder / "no_resets.result")
    (folder / "all.pickle").write_bytes(pickle.dumps([learner, logged()]))
    expected = {"policy": learner.policy.tolist(), "regret": result.regret.tolist()}
    (folder / "contents.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
