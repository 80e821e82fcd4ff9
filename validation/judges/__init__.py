"""Judges of the proof, which share no code with regcvx, and the hard problems that they judge."""
