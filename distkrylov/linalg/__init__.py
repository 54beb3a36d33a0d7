"""Tall-skinny kernels: Gram-Schmidt, TSQR, compression."""
