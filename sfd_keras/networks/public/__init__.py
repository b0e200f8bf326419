"""The public functions of ``sfd_keras.networks``, which check what a user gives them.

Complex values are pairs of real and imaginary parts, on a last axis of 2.
"""
