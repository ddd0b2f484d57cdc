"""A prior analysed: its likelihood, its blocks, and the method of each site."""
