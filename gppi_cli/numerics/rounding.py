"""The limits of floating point."""

# Added to a size that may be 0, it makes 0 / size come out as 0. It is lost in the rounding of any size that is not.
TINY = 1e-300
# The same in code that JAX differentiates. The derivative of a quotient squares its divisor, which must not underflow.
TINY_DIVISOR = 1e-150
