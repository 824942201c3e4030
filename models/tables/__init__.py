"""What is derived from the blocks' declarations: settings, registers, channels and images."""
