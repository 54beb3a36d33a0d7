"""The version, below everything that reports it."""

VERSION = "0.1.0"
