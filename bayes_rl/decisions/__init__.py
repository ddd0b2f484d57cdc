"""From draws of MDPs to a policy and its worth."""
