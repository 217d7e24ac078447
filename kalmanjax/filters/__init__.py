"""Filters, and their parts for fading and for late rows."""
