"""Games with time and a quadratic cost of moving, by the Hopf-Cole transform and Sinkhorn's iteration."""
