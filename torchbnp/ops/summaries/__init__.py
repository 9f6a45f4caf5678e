"""The work behind tables and diagnostics, which goes over the draws."""
