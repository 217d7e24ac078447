"""Choosing the numbers of a model or a method by gradient."""
