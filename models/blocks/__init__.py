"""Each block's declaration, its design, and its equations in floating point.

In the registers' units, "FS" is a converter's full scale and "range" the PLL's. The equations take
the block's own records: `k` for what the host writes, and `s` for the state.
"""
