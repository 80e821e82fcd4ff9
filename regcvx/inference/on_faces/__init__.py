"""This package works on the face of one draw: it fits data there, or looks for other minimizers.

It takes and returns plain arrays and imports no result, so that the methods of `Samples` can call
it.
"""
