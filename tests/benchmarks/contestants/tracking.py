"""The parts of the bearings-only model that are not parameters. Its state is (x, y, vx, vy)."""

import numpy as np

# The target stays far to the right of the observer, so its bearing never wraps round.
START_MEAN, START_SD = np.array([40.0, 10.0, 0.0, 0.02]), np.array([1.0, 1.0, 0.005, 0.005])
MOTION = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))
UNIT_COV = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
