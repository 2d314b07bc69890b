"""Turn the arguments of an entry point, such as `step`, into a problem and a running search."""
