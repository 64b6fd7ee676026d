"""The residuals and the Jacobian of a multiphase grid's groups, from their terms.

They are those of ``grid/equations.py``, but a phasor is Y = Σ c mᵖ U, and a POWER is a sum of
parts V Y*, in which V is such a phasor too, or 1 if it has no terms.
"""

import cmath
import math

import numpy as np

from mlse.core.arrays import Floats, Integers
from mlse.grid.groups import MIN_PHASOR_PU, POWER, ROTATED, Terms
from mlse.numerics.jit import compiled


@compiled
def linearise_terms(
    terms: Terms,
    members: Integers,
    starts: Integers,
    slots: Integers,
    modes: Integers,
    unknowns: Floats,
    measured: Floats,
) -> tuple[Floats, Floats]:
    """As ``linearise``, for the groups that are these ``members`` of the terms."""
    begins, term_slots, variants, coefficients, controls, exponents, parts, factors = terms
    units, entry_of = np.empty(len(unknowns), np.complex128), np.zeros(len(unknowns), np.int64)
    for slot in range(len(unknowns)):
        units[slot] = complex(math.cos(unknowns[slot, 0]), math.sin(unknowns[slot, 0]))
    gains = np.empty(len(controls))
    for variant in range(len(controls)):
        gains[variant] = unknowns[controls[variant], 1] ** exponents[variant]

    residuals, jacobian = np.empty((len(modes), 2)), np.zeros((len(slots), 2, 2))
    sums = np.zeros(2, np.complex128)  # Y and V.
    for group in range(len(modes)):
        for entry in range(starts[group], starts[group + 1]):
            entry_of[slots[entry]] = entry
        mode, first, second = modes[group], measured[group, 0], measured[group, 1]
        for part in range(parts[members[group]], parts[members[group] + 1]):
            is_read = begins[factors[part, 0]] < begins[factors[part, 0] + 1]
            sides = 2 if mode == POWER and is_read else 1
            for side in range(sides):
                phasor = factors[part, side]
                total = complex(side and begins[phasor] == begins[phasor + 1])
                for term in range(begins[phasor], begins[phasor + 1]):
                    slot = term_slots[term]
                    size = gains[variants[term]] * unknowns[slot, 1]
                    total += coefficients[term] * units[slot] * size
                sums[side] = total
            # In every mode, dh = (Re(factor dY), scale Im(factor dY)). POWER adds the same in dV.
            current, scale = sums[0], 1.0
            if mode == POWER:
                factor, scale = sums[1].conjugate(), -1.0
                first, second = first - (factor * current).real, second + (factor * current).imag
            elif mode == ROTATED:
                factor = complex(math.cos(second), -math.sin(second))
                first, second = first - (factor * current).real, -(factor * current).imag
            else:
                magnitude = math.sqrt(current.real**2 + current.imag**2)
                scale = 1.0 / magnitude if magnitude > MIN_PHASOR_PU else 0.0
                factor, first = current.conjugate() * scale, first - magnitude
                if not math.isnan(second):
                    second = (second - cmath.phase(current) + math.pi) % (2.0 * math.pi) - math.pi
                    second = second if scale else 0.0
            for side in range(sides):
                phasor = factors[part, side]
                for term in range(begins[phasor], begins[phasor + 1]):
                    slot, variant = term_slots[term], variants[term]
                    change = factor * coefficients[term] * units[slot] * gains[variant]
                    entry, size = entry_of[slot], unknowns[slot, 1]
                    jacobian[entry, 0, 0] -= size * change.imag
                    jacobian[entry, 1, 0] += scale * size * change.real
                    jacobian[entry, 0, 1] += change.real
                    jacobian[entry, 1, 1] += scale * change.imag
                    if variant:
                        size *= exponents[variant] / unknowns[controls[variant], 1]
                        entry = entry_of[controls[variant]]
                        jacobian[entry, 0, 1] += size * change.real
                        jacobian[entry, 1, 1] += scale * size * change.imag
                factor, scale = current.conjugate(), 1.0
        residuals[group, 0] = 0.0 if math.isnan(first) else first
        residuals[group, 1] = 0.0 if math.isnan(second) else second
    return residuals, jacobian
