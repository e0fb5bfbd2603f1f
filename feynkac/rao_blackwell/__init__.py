"""The filter that integrates out what is linear and Gaussian given the rest of the state.

The model's methods are called with arrays that keep track of how they depend on the Gaussian
components (`affine`), by a rule for each of NumPy's functions (`rules`). The laws that come back
are cut into Gaussian parts and others (`parts`). Gaussian algebra (`joint`) then carries out a step
(`steps`). A trial step (`discovery`) decides which components are worth carrying (`structure`).
"""

from feynkac.rao_blackwell.filter import RaoBlackwell

__all__ = ["RaoBlackwell"]
