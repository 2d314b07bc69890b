"""Formatting for people to read: numbers, summary tables and the progress bar."""
