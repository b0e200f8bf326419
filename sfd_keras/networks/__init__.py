"""The paper's networks in Keras, and the store of trained models.

``card`` and ``store`` do not import TensorFlow, so that looking for a model is quick. Every other
module takes it from ``runtime``.
"""
