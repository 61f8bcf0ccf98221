"""Propose columns."""
