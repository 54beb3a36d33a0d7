"""The pencil A + s E of each structure, and one side of an equation at work on it."""
