"""Where a Hessian's entries lie, and the factorisations that suit each structure."""
