"""The kinds of model, one module each. A new one subclasses `Model` and joins `families.KINDS`."""
