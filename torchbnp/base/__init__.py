"""The small files that every layer uses: states, errors, options, files and signals."""
