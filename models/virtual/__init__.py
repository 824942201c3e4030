"""The virtual microscope, and a simulated clock."""
