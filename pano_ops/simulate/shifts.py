"""How far one picture lies from another, patch by patch: the measure of an ortho's error."""

import numpy as np
from scipy import fft

from pano_ops.arrays import Array, Floats, Mask, Window

_HIGHEST_CYCLES_PER_PX = 0.25  # finer detail is where resampling and aliasing disturb the phase
_LEAST_CROSS_TEXTURE = 0.02  # a lone edge or stripes say nothing about a shift along them
_MOST_ROUNDS = 12
_SETTLED_PX = 1e-3


def patch_shifts(first: Array, second: Array, valid: Mask, patch: int = 64) -> Floats:
    """``(n, 2)``: the (col, row) of a feature in ``second`` less that in ``first``, for each square patch.

    Patches count if they are wholly valid and textured in both pictures. One that matches badly is not
    left out, since that would hide the errors being looked for. Shifts reach a quarter of a patch.
    """
    if first.ndim != 2 or not first.shape == second.shape == valid.shape:
        raise ValueError(f"need one 2-D shape, not {first.shape}, {second.shape} and {valid.shape}")
    height, width = first.shape
    whole = Window(0, 0, width - width % patch, height - height % patch)
    shifts = []
    for block in whole.blocks(patch, patch):
        part = block.within(whole)
        one, other = first[part].astype(float), second[part].astype(float)
        if valid[part].all() and _is_textured(one) and _is_textured(other):
            shifts.append(_shift(one, other))
    return np.reshape(shifts, (-1, 2))


def _is_textured(patch: Floats) -> bool:
    if not np.isfinite(patch).all():
        return False
    slopes = np.array(np.gradient(patch))[:, 1:-1, 1:-1].reshape(2, -1)
    weakest, strongest = np.linalg.eigvalsh(np.cov(slopes))
    return bool(weakest > max(_LEAST_CROSS_TEXTURE * strongest, 1e-20 * np.mean(patch**2)))


def _shift(first: Floats, second: Floats) -> Floats:
    """Phase correlation finds the whole pixels, and a plane through the phase the rest.

    Gain and symmetric blur leave the phase alone. The tapers move with the estimate, so that both
    weigh the same ground and neither picture is ever interpolated.
    """
    side = len(first)
    cycles = np.stack(np.meshgrid(fft.rfftfreq(side), fft.fftfreq(side)), axis=-1)
    fineness = np.linalg.norm(cycles, axis=-1)
    band = (fineness > 2 / side) & (fineness < _HIGHEST_CYCLES_PER_PX)
    slopes = 2 * np.pi * cycles[band]

    def cross_spectrum(shift: Floats) -> Array:
        return _spectrum(first, -shift / 2) * np.conj(_spectrum(second, shift / 2))

    cross = np.conj(cross_spectrum(np.zeros(2)))
    correlation = fft.irfft2(band * cross / np.sqrt(np.abs(cross) + 1e-300), first.shape)
    peak = np.array(np.unravel_index(np.argmax(correlation), first.shape)[::-1], float)
    shift = (peak + side // 2) % side - side // 2
    for _ in range(_MOST_ROUNDS):
        cross = cross_spectrum(shift)[band] * np.exp(-1j * (slopes @ shift))
        weighted = slopes.T * np.abs(cross)
        step = np.linalg.solve(weighted @ slopes, weighted @ np.angle(cross))
        shift = np.clip(shift + step, -side / 2, side / 2)
        if np.abs(step).max() < _SETTLED_PX:
            break
    return shift


def _spectrum(patch: Floats, offset: Floats) -> Array:
    """Under the widest Hann taper that fits when it is centred ``offset`` from the middle."""
    side = len(patch)
    phase = (np.arange(side) + 0.5 - side / 2 - offset[:, None]) / (side - 2 * np.abs(offset[:, None]))
    along_cols, along_rows = np.cos(np.pi * np.clip(phase, -0.5, 0.5)) ** 2
    taper = np.outer(along_rows, along_cols)
    return fft.rfft2((patch - np.average(patch, weights=taper)) * taper)
