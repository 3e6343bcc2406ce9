"""Newton, Krylov, continuation, refinement, and functions on a box. It knows no model."""
