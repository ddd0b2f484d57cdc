import pytest

from bayes_rl.support.errors import LogWarning

LOG = "state,action,{},next_state|a,x,3,b|b,x,0,a"


def test_rewards_are_the_negatives_of_costs(read):
    data = read(LOG.format("cost"), cost="cost")
    assert str(data.reward.tolist()) == "[-3.0, 0.0]"
    assert data.reading.is_cost
    assert "cost = 'cost'" in str(data.reading)
    assert not read(LOG.format("reward")).reading.is_cost


def test_costs_by_stage(read):
    log = "state_1,action_1,c1,state_2,action_2,c2|a,x,1,b,y,2"
    assert read(log, layout="wide", cost=["c1", "c2"]).reward.tolist() == [-1, -2]


def test_a_reward_and_a_cost_are_refused(read):
    with pytest.raises(ValueError, match="subtract"):
        read(LOG.format("cost"), cost="cost", reward="cost")


@pytest.mark.parametrize("name", ["cost", "Total Costs", "latencyMs", "n_deaths", "blood_loss2"])
def test_a_cost_that_is_maximised_is_pointed_out(read, name):
    with pytest.warns(LogWarning, match="cost= or --cost"):
        read(LOG.format(name), reward=name)
    assert read(LOG.format(name).replace("3", "-3"), reward=name).reward[0] == -3
    assert f"To minimise {name!r}" in str(read(LOG.format(name)).reading)


@pytest.mark.parametrize("name", ["neg_cost", "cost_saving", "weight_loss", "costume", "glossy"])
def test_other_names_are_not_costs(read, name):
    assert read(LOG.format(name), reward=name).reward[0] == 3
    assert read(LOG.format(name)).reading.unread_costs == ()
