"""Read the matrices and systems that users bring."""
