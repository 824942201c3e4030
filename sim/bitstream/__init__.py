"""An iCE40 bitstream as a simulated device."""
