"""This package turns draws into statements about the truth: refits, calibration and coverage.

None of it makes a claim in the judge's sense. `counts` builds the model for counted data.
"""
