"""What a policy is worth, from a log alone and with no prior."""
