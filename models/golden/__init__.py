"""The controller in float64, joined from the blocks' equations."""
