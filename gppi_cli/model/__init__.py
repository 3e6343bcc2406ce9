"""The controlled diffusion: axes, boundaries, controls and populations. It knows no discretisation."""
