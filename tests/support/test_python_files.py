import sys
from concurrent.futures import ThreadPoolExecutor

from bayes_rl.support.python_files import load_function

STUDY = """
import time
time.sleep(0.02)
from study_numbers import SPREAD

def prior():
    return SPREAD
"""


def test_namesakes_in_two_folders_stay_apart_even_across_threads(tmp_path):
    for spread in (1, 2):
        (folder := tmp_path / str(spread)).mkdir()
        (folder / "study_numbers.py").write_text(f"SPREAD = {spread}")
        (folder / "study.py").write_text(STUDY)
    path, files = list(sys.path), [str(tmp_path / folder / "study.py") for folder in "1212"]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda file: load_function(file, "prior")(), files)) == [1, 2, 1, 2]
    assert sys.path == path
