"""R's functions and operators in formulas. A new R function is listed in `r_functions.py`."""
