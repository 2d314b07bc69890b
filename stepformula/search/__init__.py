"""Stepwise search: the legal moves from a model, the choice among them, and the path taken.

A *move* adds a term to the current model or removes one. A *round* is the scoring of all legal
additions to one model, or of all legal removals. A *step* is a move that was made.

`build_problem` reads the user's formula and data into the `Problem` that a search works on.

Start with `stepwise`, which has the loop. At each step it uses these modules, in this order:

- `legal_moves` lists the terms that may enter or leave;
- `scoring` scores those moves, and marks the ones that break a constraint;
- `best_move` finds the best move of a round, in the order that `ranking` defines;
- `next_move` decides between the best addition, the best removal and stopping;
- `current_model` makes the move, and `path` records it.
"""
