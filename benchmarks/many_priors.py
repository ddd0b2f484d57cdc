"""Memory as one process fits priors of ever new shapes. Usage: many_priors.py [HOW MANY]"""

import sys

import numpy as np
import psutil

import bayes_rl as brl

process, rng = psutil.Process(), np.random.default_rng(0)
print("| Priors fitted | Memory, MB | Memory maps |\n|---|---|---|")
for number in range(1, 1 + (int(sys.argv[1]) if sys.argv[1:] else 500)):
    n_states, n_actions = 2 + number % 25, 1 + number // 25
    state, next_state = rng.integers(n_states, size=(2, 50))
    data = brl.Transitions(state, rng.integers(n_actions, size=50), rng.normal(size=50), next_state)
    prior = brl.priors.dirichlet_normal_gamma(n_states, n_actions)
    brl.fit(prior, data, draws=10, chains=1).samples["reward_mean"]
    if number in (1, 20, 40) or number % 100 == 0:
        maps = len(process.memory_maps(grouped=False))
        print(f"| {number} | {process.memory_info().rss / 1e6:,.0f} | {maps:,} |", flush=True)
