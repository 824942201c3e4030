"""A synthesised netlist as a simulated device."""
