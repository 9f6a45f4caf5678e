"""Maturity from real and simulated surveys, at default settings on one thread: time, honesty and peers.

The hake and the perch are downloaded. The others are files in $TORCHBNP_DATA/as_saved, and are skipped if absent.
"""
