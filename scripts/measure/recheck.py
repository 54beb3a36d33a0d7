"""Print the residual of a stored controllability Gramian, computed with NumPy alone. Arguments: system, result."""

import json
import sys

import numpy as np

from distkrylov import load_solution, read_system

system, x = read_system(sys.argv[1]), load_solution(sys.argv[2])
B = system.B.toarray() if hasattr(system.B, "toarray") else system.B
R = np.linalg.qr(np.hstack([system.A @ x.left, x.left if system.E is None else system.E @ x.left, B]), mode="r")
product, image, block = np.hsplit(R, [x.rank, 2 * x.rank])
half, constant = product @ x.core @ image.conj().T, block @ block.conj().T
print(json.dumps({"residual": np.linalg.norm(half + half.conj().T + constant) / np.linalg.norm(constant)}))
