"""EqSim: the long-term simulation behind the reference points of ICES."""
