import math
import subprocess
import sys

import pytest

from bayes_rl.support import capacity

V1 = "1 0 0:1 {root} {folder}/{name} rw shared:1 - cgroup cgroup rw,{name}\n"
V2 = "1 0 0:1 {root} {folder} rw - cgroup2 cgroup2 rw\n"


def process_in(tmp_path, groups, mounts, files, root="/"):
    folder = str(tmp_path / "c groups").replace(" ", r"\040")
    lines = [mounts.format(root=root, folder=folder, name=n) for n in ("memory", "cpu,cpuacct")]
    files = {f"c groups/{name}": text for name, text in files.items()}
    for name, text in (files | {"cgroup": groups, "mountinfo": "".join(lines)}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    return capacity.container_memory(tmp_path), capacity.container_cores(tmp_path)


def test_the_tightest_limit_above_a_nested_group_counts(tmp_path):
    files = {"a/memory.max": "1000", "a/b/memory.max": "max", "other/memory.max": "1"}
    files |= {"a/cpu.max": "max 100000", "a/b/cpu.max": "150000 100000"}
    assert process_in(tmp_path, "0::/a/b", V2, files) == (1000, 1.5)


@pytest.mark.parametrize(("root", "own"), [("/", "pod/job/"), ("/pod", "job/"), ("/pod/job", "")])
def test_version_1_groups_are_found_however_much_is_mounted(root, own, tmp_path):
    files = {
        "cpu,cpuacct/cpu.cfs_quota_us": "-1",
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
        f"memory/{own}memory.limit_in_bytes": "2000",
    } | {
        f"cpu,cpuacct/{own}cpu.cfs_quota_us": "50000",
        f"cpu,cpuacct/{own}cpu.cfs_period_us": "100000",
    }
    groups = "4:memory:/pod/job\n3:cpuset:/\n2:cpu,cpuacct:/pod/job"
    assert process_in(tmp_path, groups, V1, files, root) == (2000, 0.5)


def test_without_control_groups_there_is_no_limit(tmp_path):
    assert capacity.container_memory(tmp_path) == capacity.container_cores(tmp_path) == math.inf


CAPPED = """
import resource, psutil
import bayes_rl as brl
from bayes_rl.cli import main

brl.Learner(brl.PSRL(), horizon=20, n_states=20_000, n_actions=2)  # starts JAX's threads
for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
    before = resource.getrlimit(kind)
    cap = getattr(psutil.Process().memory_info(), field) + 3 * 10**9
    resource.setrlimit(kind, (cap, before[1]))
    for size in ("1000000x2", "1e12x2", "100000x2"):
        assert main(["run", f"random:{size}"]) == 1
    brl.Learner(brl.PSRL(), horizon=20, n_states=20_000, n_actions=2)
    try:
        brl.Learner(brl.PSRL(), horizon=20, n_states=500_000, n_actions=2)
    except brl.TooLargeError as error:
        print(error)
    resource.setrlimit(kind, before)
peak_kb = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
assert peak_kb < 10**6, peak_kb
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
def test_sizes_past_a_memory_cap_are_refused_before_anything_is_allocated():
    done = subprocess.run(
        [sys.executable, "-c", CAPPED], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    for flag in ("ulimit -v", "ulimit -d"):
        assert (done.stderr.count(flag), done.stdout.count(flag)) == (3, 1), done.stderr
