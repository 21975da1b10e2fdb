"""Letting the data choose its route: the roles of its axes, and how they are unfolded."""
