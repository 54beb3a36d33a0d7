"""The coefficients as the methods use them: counted products, and shifted solves."""
