"""The loops that all solvers share: Newton, Krylov, Anderson, continuation and refinement."""
