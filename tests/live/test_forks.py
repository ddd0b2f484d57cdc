"""Forked processes, and the manual's web example under a real server."""

import contextlib
import http.client
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from exact import ROOT
from store_cases import n_outcomes_in

pytestmark = [pytest.mark.long, pytest.mark.skipif(sys.platform != "linux", reason="forks")]

FORKING = """
import gc, os, signal, sys
def make():
    import bayes_rl as brl
    return brl.Cohort(brl.PSRL(), states=2, actions=2, horizon=3, store="trial.db")
def serve(cohort): cohort.report(cohort.decide("ann", 0).id, 1.0, 1)
{before}
if not os.fork():
    signal.alarm(90)
    try: {in_child}; print("served")
    except RuntimeError as error: print(error)
    cohort = None; gc.collect(); sys.stdout.flush()
    os._exit(0)  # JAX's own clean-up does not survive a fork
assert not os.wait()[1]
{after}
"""


def output_of(folder, before, in_child="serve(make())", after=""):
    program = FORKING.format(before=before, in_child=in_child, after=after)
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=folder, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0 and "Exception ignored" not in done.stderr, done.stderr
    return done.stdout


@pytest.mark.stack
@pytest.mark.parametrize("imports", ["import jax", "import jax; from bayes_rl import Cohort"])
def test_a_cohort_is_refused_if_the_parent_used_jax(imports, tmp_path):
    assert "leave out --preload" in output_of(tmp_path, f"{imports}; jax.numpy.ones(2) + 1")
    assert not list(tmp_path.iterdir())


@pytest.mark.stack
@pytest.mark.parametrize(
    ("before", "in_child"),
    [
        ("from bayes_rl import *", "serve(make())"),
        ("import jax", "jax.numpy.ones(2) + 1; serve(make())"),
    ],
)
def test_a_fork_after_a_mere_import_works(before, in_child, tmp_path):
    assert output_of(tmp_path, before, in_child) == "served\n"
    assert os.listdir(tmp_path) == ["trial.db"] and n_outcomes_in(tmp_path / "trial.db") == 1


def test_whatever_would_hang_is_refused_and_what_needs_no_compiling_goes_on(tmp_path):
    before = """
import bayes_rl as brl
prior = brl.priors.dirichlet_normal_gamma(2, 2)
mdp, learner = brl.sample_mdp(prior), brl.Learner(brl.PSRL(prior), horizon=2)
def play(): [learner.observe(0, learner.act(0), 1.0, 0) for _ in range(10)]
def attempt(call):
    try: call()
    except RuntimeError as error: print(error)
play()
calls = [
    lambda: brl.Learner(brl.PSRL(prior), horizon=3),
    lambda: brl.sample_mdp(brl.priors.dirichlet_normal_gamma(4, 2)),
    lambda: brl.solve(mdp, horizon=4),
    lambda: brl.run(mdp, brl.PSRL(prior), horizon=2, episodes=3),
    lambda: brl.explain(brl.priors.dirichlet_normal_gamma(3, 2)),
    lambda: brl.fit(prior, brl.Transitions([0], [0], [1.0], [1])),
    lambda: print(brl.advise(brl.Transitions([0] * 8, [0] * 8, [1.0] * 8, [0] * 8)).policy),
]"""
    said = output_of(tmp_path, before, "list(map(attempt, calls)); play()")
    assert said.count("leave out --preload") == 6 and "[0]" in said and said.endswith("served\n")


def test_a_child_can_neither_use_nor_harm_its_parents_cohort(tmp_path):
    before, after = "serve(cohort := make())", "serve(cohort); os._exit(0)"
    said = output_of(tmp_path, before, "cohort.decide('bob', 0)", after)
    assert "before the process forked" in said and "leave out --preload" in said
    assert n_outcomes_in(tmp_path / "trial.db") == 2


@contextlib.contextmanager
def gunicorn(folder, *options):
    """Yields a function that posts to it. Each worker signs its answers."""
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "live.md").read_text(), re.DOTALL)
    signing = "@app.after_request\ndef sign(r): r.headers['Worker'] = os.getpid(); return r"
    example = next(block for block in blocks if "flask.Flask" in block)
    (folder / "service.py").write_text(f"{example}\nimport os\n{signing}\n")
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        (folder / "errors").open("w") as errors,
    ):
        command = [sys.executable, "-m", "gunicorn", "--workers=2", "--timeout=240", *options]
        server = subprocess.Popen(
            [*command, f"--bind=fd://{listener.fileno()}", "service:app"],
            cwd=folder,
            env=os.environ | {"HOME": str(folder), "XDG_RUNTIME_DIR": str(folder)},
            stderr=errors,
            pass_fds=[listener.fileno()],
            start_new_session=True,
        )
        address = listener.getsockname()
        listener.close()  # so that requests fail at once if the server does

        def post(route, **body):
            connection = http.client.HTTPConnection(*address, timeout=120)
            with contextlib.closing(connection):
                headers = {"Content-Type": "application/json"}
                connection.request("POST", route, json.dumps(body), headers)
                response = connection.getresponse()
                return response.status, response.getheader("Worker"), response.read()

        try:
            yield post
        finally:
            os.killpg(server.pid, signal.SIGKILL)
            server.wait()


def test_the_manuals_example_serves_from_two_workers(tmp_path):
    with gunicorn(tmp_path) as post, ThreadPoolExecutor(4) as pool:

        def visit(unit):
            status, worker, answer = post("/decide", unit=unit, state="fresh")
            assert status == 200, (tmp_path / "errors").read_text()
            id = json.loads(answer)["id"]
            assert post("/report", id=id, reward=0.5, next_state="tired")[0] == 200
            return worker, id

        visits = []
        for _ in range(120):  # one worker may be ready long before the other
            visits += pool.map(visit, range(8))
            if len(visits) >= 80 and len({worker for worker, _ in visits}) == 2:
                break
            time.sleep(0.2)
    assert len({worker for worker, _ in visits}) == 2
    assert sorted(id for _, id in visits) == list(range(1, len(visits) + 1))
    assert n_outcomes_in(tmp_path / "trial.db") == len(visits)


def test_the_manuals_example_is_refused_with_preload(tmp_path):
    with gunicorn(tmp_path, "--preload") as post:
        assert post("/decide", unit="ann", state="fresh")[0] == 500
    assert "leave out --preload" in (tmp_path / "errors").read_text()
