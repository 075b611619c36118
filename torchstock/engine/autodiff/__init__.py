"""Terms and densities, and their derivatives as small programs that autograd writes once."""
