"""Loop design: values for what is left on auto, and what the loops will then do."""
