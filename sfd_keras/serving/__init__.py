"""Exports for TF Serving, starting the server, and a client.

``layout``, ``launch`` and ``client`` do not import TensorFlow.
"""
