"""Problems with known solutions, in NumPy and SciPy alone.

Each class is a `Solution`, with the methods ``pressure(points, time)`` and
``displacement(points, time)``. All but `AnisotropicMandel` are `Isotropic`, and take the material
by the keywords of `Material`.

Examples
--------
>>> clay = dict(youngs_modulus=3e7, poisson_ratio=0.3, permeability=1e-15, viscosity=1e-3)
>>> column = Terzaghi(**clay, height=10, load=1e5)
>>> print(column.pressure([0, 5], 0).round())
100000.0
"""

from firedrake_biot.exact.anisotropic_mandel import AnisotropicMandel
from firedrake_biot.exact.barron import Barron
from firedrake_biot.exact.barry_mercer import BarryMercer
from firedrake_biot.exact.consolidation import Cryer, DeLeeuw, Mandel, Terzaghi
from firedrake_biot.exact.detournay_cheng import DetournayCheng
from firedrake_biot.exact.pumping import Theis, Thiem

__all__ = [
    "AnisotropicMandel",
    "Barron",
    "BarryMercer",
    "Cryer",
    "DeLeeuw",
    "DetournayCheng",
    "Mandel",
    "Terzaghi",
    "Theis",
    "Thiem",
]
