"""Letting many fits share their passes over the rows.

A fit is ordinary code that now and then asks a question of all rows, such as the gradient at some
parameters. Each fit runs in a thread, which stops at its question. When all have stopped, the
calling thread makes one pass that answers every question, and lets them go on. The threads only
keep each fit's place: they do no work on rows, and no answer depends on their order.
"""

import pickle
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextvars import ContextVar
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.objective import Item, Result


class Question(NamedTuple):
    """Some figures of all rows. It travels to where the rows are."""

    function: Callable[..., Any]  # of an `Objective` on some of the rows, and of the arguments
    arguments: tuple[Any, ...] = ()
    merge: Callable[[Floats, Floats], Floats] = np.add


Pass = Callable[[Sequence[Question]], list[Floats]]

# In a fit's thread: the queue that takes its questions, and the one that brings the answers.
_QUEUES: ContextVar[tuple[SimpleQueue[Any], SimpleQueue[Any]]] = ContextVar("queues")


def ask(one_pass: Pass, *questions: Question) -> list[Floats]:
    """The answers: from a shared pass within `together`, and else from a pass of their own."""
    if (queues := _QUEUES.get(None)) is None:
        return one_pass(questions)
    queues[0].put((questions, queues[1]))
    if (answers := queues[1].get()) is None:
        raise CancelledError
    return answers


def together(
    one_pass: Pass, function: Callable[[Item], Result], items: Sequence[Item]
) -> list[Result]:
    """The function's value for each item, in only as many passes as the slowest needs."""
    if len(items) < 2 or _QUEUES.get(None) is not None:
        return [function(item) for item in items]
    inbox: SimpleQueue[Any] = SimpleQueue()
    replies: list[SimpleQueue[Any]] = [SimpleQueue() for _ in items]
    results: list[Any] = [None] * len(items)

    def run(at: int) -> None:
        _QUEUES.set((inbox, replies[at]))
        try:
            with np.errstate(all="ignore"):
                results[at] = function(items[at])
            inbox.put(None)
        except BaseException as error:
            inbox.put(error)

    try:
        for at in range(running := len(items)):
            threading.Thread(target=run, args=(at,), daemon=True).start()
        while waiting := [note for _ in range(running) if (note := inbox.get()) is not None]:
            for error in (note for note in waiting if isinstance(note, BaseException)):
                raise error
            _answer(one_pass, waiting)
            running = len(waiting)
    finally:  # after an error or an interrupt, this ends the threads that are left
        for reply in replies:
            reply.put(None)
    return results


def _answer(one_pass: Pass, waiting: list[tuple[Sequence[Question], SimpleQueue[Any]]]) -> None:
    """One pass, in which a question that several fits ask is worked out once."""
    keyed = [[(pickle.dumps(question), question) for question in asked] for asked, _ in waiting]
    distinct = dict(pair for pairs in keyed for pair in pairs)
    answers = dict(zip(distinct, one_pass(list(distinct.values()))))
    for pairs, (_, reply) in zip(keyed, waiting):
        reply.put([answers[key].copy() for key, _ in pairs])
