"""What surrounds a solve: its options, signals, meters and the machine. Nothing here imports NumPy."""
