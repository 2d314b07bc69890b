"""Finding out whether a result is being saved by cloudpickle or dill, and not by plain `pickle`.

A result may hold the user's own functions. Each is pickled separately, inside the result's pickle,
so that the result still opens if one fails to load. It matters which pickler does that.

`pickle` saves a function by name. cloudpickle, with which joblib and Dask send work between
processes, saves the code of a function that another process could not import: a lambda, a closure,
or one defined in a script or a notebook. A result has to do likewise while cloudpickle is saving
it. Python does not tell `__reduce__` which pickler is calling, so the call stack is searched.
"""

import inspect
import sys
from types import ModuleType

# The last part of the name of each module whose `dump` saves functions with their code. joblib and
# others carry their own copies of cloudpickle, under their own packages.
_BY_VALUE_MODULES = ("cloudpickle", "cloudpickle_fast", "_dill")


def find_by_value_pickler() -> ModuleType | None:
    """Return the module of the cloudpickle or dill that is saving an object now, if one is."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "dump":
            module_name = frame.f_globals.get("__name__", "")
            if module_name.rpartition(".")[2] in _BY_VALUE_MODULES:
                return sys.modules[module_name]
        frame = frame.f_back
    return None
