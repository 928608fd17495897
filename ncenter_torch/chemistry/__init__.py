"""Levels of theory, integrals and reference calculations. The only place that imports PySCF."""

from ncenter_torch.chemistry.theory import Theory

__all__ = ["Theory"]
