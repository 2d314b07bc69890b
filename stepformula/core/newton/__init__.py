"""Maximum likelihood by Newton's method: `solver.py` makes one fit, `engine.py` scores moves."""
