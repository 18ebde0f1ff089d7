"""Collinearity and flat directions, by the singular value decomposition.

A design is judged after its columns are scaled, so that no answer depends on units.
"""

import numpy as np

from .tolerances import COLLINEAR, LOADS


def column_norms(design: np.ndarray) -> np.ndarray:
    """Return the length of each column; 1 for a column of zeros, so that it divides."""
    norms = np.linalg.norm(design, axis=0)
    return np.where(norms > 0, norms, 1.0)


def spectrum(design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a singular value and a right singular vector (a row) for each column."""
    n_rows, n_columns = design.shape
    if n_rows < n_columns:
        design = np.vstack([design, np.zeros((n_columns - n_rows, n_columns))])
    _, values, vectors = np.linalg.svd(design, full_matrices=False)
    return values, vectors


def undetermined(scaled: np.ndarray, tol: float = COLLINEAR) -> np.ndarray:
    """Mark the coefficients that move along a flat direction of a scaled design."""
    values, vectors = spectrum(scaled)
    return np.linalg.norm(vectors[values <= tol], axis=0) > LOADS


def collinear(design: np.ndarray) -> np.ndarray:
    """Mark the columns that are part of an exact linear relation."""
    return undetermined(design / column_norms(design))
