"""What a formula means: its terms, their values on a table, and the design matrix."""
