"""Read a column of any type as numbers or as a factor, and check that its levels make sense."""
