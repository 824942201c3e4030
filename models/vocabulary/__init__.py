"""What every other part speaks in: errors, units, formats, and the form of a declaration."""
