"""The public calls: check the input, put it on a back end, and hand back the result."""
