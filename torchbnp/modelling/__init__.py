"""What every model stands on: settings, problems, fits, the registry, loading and comparing."""
