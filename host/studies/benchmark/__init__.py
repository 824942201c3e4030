"""The figures of the manual's page on performance."""
