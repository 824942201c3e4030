"""The papers' results, on the golden model and the simulated gateware."""
