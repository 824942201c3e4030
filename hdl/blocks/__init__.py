"""Each block's statements, and how an image connects it. `models/blocks/` declares them."""
