"""Whether a stationary density falls apart into crowds that no agent is seen to pass between.

How such crowds share the mass, and the offset of u between them, is set by a flux that is smaller than
any residual, so that a wrong answer satisfies the equations as well as the right one.
"""

import numpy as np

from gppi_cli.numerics.axes import Array, Axes

# No refinement resolves a density below this share of its peak.
ROUNDING = 1e-11
# A part counts as a crowd if its peak is this share of the highest.
_LEAST_PEAK = 1e-3
# It must also be this many times what is resolved, or it may be a ripple.
_ABOVE_RIPPLES = 100


def is_disconnected(axes: Axes, m: Array, resolved: float) -> bool:
    """Whether the grid values `m` have two crowds that are parted by values below `resolved` * max m."""
    present = m > resolved * m.max()
    if present.all():
        return False
    from scipy import ndimage

    labels, count = ndimage.label(present, np.ones((3,) * m.ndim))
    for i, axis in enumerate(axes):
        while axis.periodic:  # join the parts that touch where the axis closes
            first = labels.take([0], i)
            last = labels.take([-1], i)
            touching = (first != last) & (first > 0) & (last > 0)
            if not touching.any():
                break
            labels[labels == last[touching][0]] = first[touching][0]
    peaks = np.zeros(count + 1)
    np.maximum.at(peaks, labels, m)
    return int(np.sum(peaks[1:] > max(_LEAST_PEAK, _ABOVE_RIPPLES * resolved) * m.max())) > 1
