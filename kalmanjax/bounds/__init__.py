"""Posterior Cramér-Rao bounds: how good any filter could be."""
