"""Find truncation sets: the positions on a line or circle at which a search selects the same terms.

As the response moves along a line, every sum of squares is a quadratic in the position t. A step of
the search compares sums of squares, so its choice can change only at a root of a quadratic. Start
with the whole line at the first model, cut it where the choice changes, and send each segment on to
the model that it chooses. Repeat until the search has stopped on every segment. The truncation set
is the union of the segments that stopped at the selected model.

In reading order:

lines             the lines on which the response moves
quadratics        quadratics in t, and their roots
selection_event   the loop that retraces the search
segments          the table of segments: joining them, and finding those that cycle
search_batch      what is known of many searches that each stand at one model
decisions         the move, an addition or a removal, that each search makes at one position
comparisons       how far from that position the move stays the same
crossings         the few comparisons that need numerical root finding
move_cache        the moves from each model, worked out once
projection        the sums of squares of those moves
rank_engine       a cheap way to find their ranks
"""
