"""The public surface."""

import ast
import inspect
import os

import pytest
import typer
from exact import ROOT

import bayes_rl as brl
from bayes_rl.cli import app

# Users are handed these, and never construct them.
RETURNED = {
    *("Calibration", "Comparison", "Explanation", "Interrupted", "Posterior", "Recommendation"),
    *("Result", "Solution", "Statistics", "Steps", "Sweep", "Task", "Decision", "ValueEstimate"),
}
AGENT_METHODS = ("plan", "init", "update", "name", "epsilon", "schedule")
AGENT_METHODS += ("prepare", "batches_well", "identity")


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def assigned_attributes(kind):
    for node in ast.walk(ast.parse(inspect.getsource(kind))):
        is_assigned = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if is_assigned and ast.unparse(node.value) == "self":
            yield node.attr


def members(kind):
    if issubclass(kind, brl.Agent):
        return AGENT_METHODS if kind is brl.Agent else ()
    names = [*vars(kind), *inspect.get_annotations(kind), *assigned_attributes(kind)]
    return sorted({name for name in names if not name.startswith("_")})


def public_items():
    for module in (brl, brl.envs, brl.priors):
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                yield f"{module.__name__}.{name}", item


def surface():
    for path, item in public_items():
        is_called = item.__name__ not in RETURNED and not (
            inspect.isclass(item) and issubclass(item, Exception)
        )
        yield path + (signature(item) if is_called else "")
        for name in members(item) if inspect.isclass(item) else ():
            member = getattr(item, name, None)
            yield f"{path}.{name}{signature(member) if inspect.isroutine(member) else ''}"
    for option in typer.main.get_command(app).params:
        yield f"bayes-rl {' '.join(option.opts)}"
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            spellings = " ".join(option.opts + option.secondary_opts)
            yield f"bayes-rl {name} {spellings} = {option.default}"


def test_the_surface_is_the_released_one():
    """Lines may be added to surface.txt, and a signature may gain keywords. Nothing else."""
    assert sorted(surface()) == sorted((ROOT / "tests" / "surface.txt").read_text().splitlines())


def test_everything_public_is_documented():
    assert [path for path, item in public_items() if not item.__doc__] == []


@pytest.mark.parametrize(
    ("thing", "text"),
    [
        (brl.envs.chain(), "MDP(5 states, 2 actions, dense, noise-free rewards)"),
        (brl.Greedy(epsilon=0.1, schedule=50), "Greedy(schedule=50, epsilon=0.1)"),
        (brl.Transitions([0], [1], [0.0], [2]), "Transitions(1 step, 3 states, 2 actions)"),
        (
            brl.Transitions([0], [0], None, [1], state_labels="ab", action_labels=[7]),
            "Transitions(1 step, 2 states ['a', 'b'], 1 action [7])",
        ),
    ],
)
def test_reprs_are_readable(thing, text):
    assert repr(thing) == text


def test_an_agent_shows_only_what_a_subclass_may_override():
    assert {name for name in dir(brl.Agent) if not name.startswith("_")} == set(AGENT_METHODS)
    manual = (ROOT / "docs" / "agents.md").read_text()
    assert [name for name in AGENT_METHODS if f"| `{name}" not in manual] == []


def test_no_folder_is_too_full_to_take_in():
    for top in ("bayes_rl", "tests"):
        for folder, _, files in os.walk(ROOT / top):
            assert "__pycache__" in folder or len(files) <= 14, folder
