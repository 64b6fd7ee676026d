"""The report of a recording's oscillation modes."""
