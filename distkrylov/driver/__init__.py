"""Run methods on an equation, certify what they return, and keep checkpoints."""
