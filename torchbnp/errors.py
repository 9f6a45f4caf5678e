"""The errors that a program may catch, under the names that the first releases' tracebacks gave them."""

from torchbnp.base.errors import InputError, Interrupted, SamplingError

__all__ = ["InputError", "Interrupted", "SamplingError"]
