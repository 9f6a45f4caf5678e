"""Dispatch, compiling, launching and threads."""
