"""The GP engine on four to twenty axes, in a basis whose functions each depend on few of them."""
