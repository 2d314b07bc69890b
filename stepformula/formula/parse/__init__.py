"""Parse the text of a formula into its response, terms, variables and marks."""
