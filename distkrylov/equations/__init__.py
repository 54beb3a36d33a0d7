"""One kind of equation a file: its factored residual, its projected equation, and the cost of truncation."""
