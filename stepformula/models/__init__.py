"""The kinds of model: what each fits, and how it is scored, tested and used."""
