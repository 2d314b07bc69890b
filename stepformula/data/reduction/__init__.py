"""Reduce the rows to the small triangular factor that least squares needs."""
