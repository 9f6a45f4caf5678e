"""The ops that only this model uses, laid out as those of `torchbnp.ops` are."""
